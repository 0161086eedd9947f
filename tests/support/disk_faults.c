/* An LD_PRELOAD shim that makes a disk slow or broken on request; see disk_faults.py.
 *
 * A sync is fsync, fdatasync, or a write to a data file through an O_DSYNC descriptor, which is
 * how LMDB ends a commit. Each switch is a file in the folder that DISK_FAULTS names.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static const char *control(char *path, const char *name) {
    const char *folder = getenv("DISK_FAULTS");
    snprintf(path, PATH_MAX, "%s/%s", folder ? folder : "/nonexistent", name);
    return path;
}

static int is_on(const char *name) {
    char path[PATH_MAX];
    return access(control(path, name), F_OK) == 0;
}

static void delay(void) {
    char path[PATH_MAX], text[32] = {0};
    int fd = open(control(path, "delay"), O_RDONLY | O_CLOEXEC);
    if (fd < 0) return;
    if (read(fd, text, sizeof text - 1) > 0) usleep(atol(text));
    close(fd);
}

/* Each held sync shows itself as a file, and goes on when "hold" or that file is removed. */
static void hold(void) {
    static int count;
    char path[PATH_MAX], name[64];
    if (!is_on("hold")) return;
    snprintf(name, sizeof name, "held.%d.%d", getpid(), __sync_add_and_fetch(&count, 1));
    close(open(control(path, name), O_CREAT | O_WRONLY | O_CLOEXEC, 0600));
    while (is_on("hold") && is_on(name)) usleep(500);
    unlink(path);
}

static int fail(int code) {
    errno = code;
    return -1;
}

static int sync_fails(void) {
    delay();
    hold();
    return is_on("fail_syncs");
}

int fsync(int fd) { return sync_fails() ? fail(EIO) : REAL(fsync)(fd); }
int fdatasync(int fd) { return sync_fails() ? fail(EIO) : REAL(fdatasync)(fd); }

static int is_data_file(int fd) {
    char link[64], path[PATH_MAX] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) < 0) return 0;
    return strstr(path, "/data.mdb") || strstr(path, "/backup.partial");
}

static int is_full(int fd) { return is_on("full") && is_data_file(fd); }

/* The bytes are written before the failure is reported: the worst case for the caller. */
static ssize_t after_write(int fd, ssize_t written) {
    if (written < 0 || !(fcntl(fd, F_GETFL) & O_DSYNC) || !is_data_file(fd)) return written;
    return sync_fails() || is_on("fail_last_sync") ? fail(EIO) : written;
}

ssize_t pwrite(int fd, const void *data, size_t size, off_t at) {
    return is_full(fd) ? fail(ENOSPC) : after_write(fd, REAL(pwrite)(fd, data, size, at));
}

ssize_t pwrite64(int fd, const void *data, size_t size, off64_t at) {
    return is_full(fd) ? fail(ENOSPC) : after_write(fd, REAL(pwrite64)(fd, data, size, at));
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
    return is_full(fd) ? fail(ENOSPC) : REAL(writev)(fd, parts, count);
}

ssize_t pwritev(int fd, const struct iovec *parts, int count, off_t at) {
    return is_full(fd) ? fail(ENOSPC) : REAL(pwritev)(fd, parts, count, at);
}

ssize_t pwritev64(int fd, const struct iovec *parts, int count, off64_t at) {
    return is_full(fd) ? fail(ENOSPC) : REAL(pwritev64)(fd, parts, count, at);
}
