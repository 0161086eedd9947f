"""Tracked children end with the program, by every way out. Detached and freed ones do not."""

import os
import signal

import pytest

CHILDREN = """
    def stubborn(fork):
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        signal.signal(signal.SIGIO, signal.SIG_IGN)
        idle(fork)

    def echo(fork):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
        say("echo", os.getpid())
        while signal.sigtimedwait([signal.SIGUSR1], 100):
            say(f"echo {os.getpid()}", True)

    def stay():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        say("ready")
        while not select.select([0], [], [], 0.05)[0]:
            pass  # Python misses a signal that comes just before a blocking read
        if json.loads(input()) == "raise":
            raise ValueError
"""
WITHOUT_LINUX = "del fcntl.F_SETSIG, os.waitid; vars(os).pop('pidfd_open', None)\n"
platforms = pytest.mark.parametrize("platform", ["", WITHOUT_LINUX], ids=["linux", "other"])

STATUSES = {
    "return": 0,
    "raise": 1,
    "SIGINT": -signal.SIGINT,
    "SIGTERM": -signal.SIGTERM,
    "SIGKILL": -signal.SIGKILL,
}


def end(program, way):
    program.expect("ready")
    if way.startswith("SIG"):
        program.process.send_signal(signal.Signals[way])
    else:
        program.write(way)
    assert program.process.wait(60) == STATUSES[way], program.stderr


@pytest.mark.parametrize(
    "way, platform", [*((way, "") for way in STATUSES), ("SIGKILL", WITHOUT_LINUX)]
)
def test_tracked_children_end_with_the_program_and_a_detached_one_lives_on(way, platform, start):
    script = """
        ek.forks.single(stubborn)
        ek.forks.multiple(2, idle)
        ek.forks.detach(echo)
        stay()
    """
    program = start(platform, CHILDREN, script)
    tracked, [detached] = program.children(3), program.children(1, "echo")
    end(program, way)
    if way in ("SIGTERM", "SIGKILL"):
        assert all(child.ends() for child in tracked)
    else:
        assert [child.state for child in tracked] == ["gone"] * 3
    assert detached.answers(program)


@pytest.mark.parametrize(
    "way, platform", [("return", ""), ("SIGKILL", ""), ("raise", WITHOUT_LINUX)]
)
def test_the_switch_frees_present_and_future_children(way, platform, start):
    script = """
        ek.forks.single(echo)
        ek.forks.set_auto_close(False)
        ek.forks.single(echo)
        stay()
    """
    program = start(platform, CHILDREN, script)
    freed = program.children(2, "echo")
    end(program, way)
    assert all(child.answers(program) for child in freed)


@platforms
def test_the_switch_can_be_turned_on_again(platform, start):
    script = """
        ek.forks.set_auto_close(False)
        ek.forks.single(idle)
        ek.forks.set_auto_close(True)
        stay()
    """
    program = start(platform, CHILDREN, script)
    [child] = program.children(1)
    end(program, "SIGKILL")
    assert child.ends()


def test_a_parent_that_dies_in_the_middle_of_a_fork_takes_the_child_along(start):
    program = start("""
        def dawdle(parent=os.getpid()):
            say("child", os.getpid())
            while os.getppid() == parent:
                time.sleep(0.005)

        os.register_at_fork(after_in_child=dawdle)
        ek.forks.single(idle).wait()
    """)
    [child] = program.children(1)
    program.process.kill()
    assert child.ends()


def test_no_other_process_keeps_a_child_alive(start):
    script = """
        def become_another_program(fork):
            line = json.dumps(["child", os.getpid()])
            os.execv("/bin/sh", ["sh", "-c", 'echo "$0"; exec sleep 100', line])

        def fork_for_a_while():
            for _ in range(4):
                ek.forks.single(idle)
                ek.forks.detach(echo)

        ek.forks.single(become_another_program)
        threads = [threading.Thread(target=fork_for_a_while) for _ in range(3)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        import warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        if os.fork() == 0:
            echo(None)
            os._exit(0)
        stay()
    """
    program = start(CHILDREN, script)
    tracked, _ = program.children(13), program.children(13, "echo")
    end(program, "SIGKILL")
    assert all(child.ends() for child in tracked)


def test_nested_forks_end_with_their_own_parent_and_with_the_program(start):
    script = """
        def brief(fork):
            say("short-lived", ek.forks.single(lambda fork: time.sleep(100)).pid)

        def lasting(fork):
            ek.forks.multiple(2, idle)
            ek.forks.detach(echo)
            idle(fork)

        ek.forks.single(lasting)
        say("brief", ek.forks.single(brief).wait().code)
        stay()
    """
    program = start(CHILDREN, script)
    tracked, [detached] = program.children(3), program.children(1, "echo")
    assert program.expect("brief") == 0
    assert not os.path.exists(f"/proc/{program.expect('short-lived')}")
    assert all(child.state not in ("gone", "Z") for child in tracked)
    end(program, "SIGKILL")
    assert all(child.ends() for child in tracked)
    assert detached.answers(program)


def test_ctrl_c_at_a_terminal_ends_a_busy_child_quietly_and_spares_a_detached_one(start):
    script = """
        def busy(fork):
            say("child", os.getpid())
            while True:
                pass

        os.setpgid(0, 0)
        signal.signal(signal.SIGINT, lambda *_: None)
        ek.forks.detach(echo)
        say("exit", type(ek.forks.single(busy).wait()).__name__)
    """
    program = start(CHILDREN, script)
    _, [detached] = program.children(1), program.children(1, "echo")
    os.killpg(program.process.pid, signal.SIGINT)
    assert program.expect("exit") == "Killed"
    assert program.stderr == ""
    assert detached.answers(program)


@platforms
def test_exits_are_known_in_a_program_that_ignores_sigchld(platform, start):
    script = """
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        ends = [lambda: sys.exit(3), lambda: 1 / 0, lambda: signal.raise_signal(signal.SIGKILL)]
        pool = ek.forks.multiple(3, lambda fork: ends[fork.index]())
        say("exits", [[type(trio.run(ek.wait, h)).__name__, h.exit_code] for h in pool])
    """
    program = start(platform, script)
    assert program.expect("exits") == [["Exited", 3], ["Faulted", 1], ["Killed", -9]]
    program.finish()
