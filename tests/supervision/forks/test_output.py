"""What a program and its children write comes out once."""


def test_buffered_output_is_neither_doubled_nor_lost(start, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    program = start("""
        import atexit
        atexit.register(say, "line", "exit handler")
        with open(sys.argv[1], "w") as file:
            file.write("once")
            print('["line", "before"]')
            ek.forks.multiple(2, lambda fork: print('["line", "child"]')).wait_all()
        say("line", "after")
    """)
    program.finish()
    assert program.heard["line"] == ["before", "child", "child", "after", "exit handler"]
    assert (tmp_path / "store").read_text() == "once"
    assert program.stderr == ""


def test_a_thread_that_prints_during_the_fork_neither_blocks_nor_echoes(start, tmp_path):
    program = start("""
        sys.stdout = open(sys.argv[1], "w")
        done = threading.Event()

        def chatter():
            for n in range(10**9):
                sys.stdout.write(f"{n}\\n")
                if n % 3 == 0:
                    sys.stdout.flush()
                if done.is_set():
                    return

        thread = threading.Thread(target=chatter)
        thread.start()
        for _ in range(40):
            ek.forks.single(lambda fork: sys.stdout.write(f"child {os.getpid()}\\n")).wait()
        done.set()
        thread.join()
        say("done")
    """)
    program.expect("done")
    program.finish()
    lines = (tmp_path / "store").read_text().splitlines()
    assert len(lines) == len(set(lines))
    assert sum(line.startswith("child") for line in lines) == 40


def test_a_child_waits_for_its_threads_but_not_for_daemons_or_the_parents(start):
    program = start("""
        from concurrent.futures import ThreadPoolExecutor

        def work(main, name):
            main.join()  # so it only ends after the closure has
            say("line", name)

        def closure(fork):
            global pool
            threading.Thread(target=work, args=(threading.current_thread(), "thread")).start()
            threading.Thread(target=time.sleep, args=(100,), daemon=True).start()
            pool = ThreadPoolExecutor(1)
            pool.submit(time.sleep, 0.05)
            pool.submit(say, "line", "pool")

        done = threading.Event()
        with ThreadPoolExecutor(1) as parents:
            parents.submit(done.wait)
            say("line", ek.forks.single(closure).wait() == ek.Exited(0))
            done.set()
    """)
    program.finish()
    assert program.heard["line"] == ["pool", "thread", True]
    assert program.stderr == ""
