def test_two_processes_get_the_one_process_threshold(torchrun, root, tmp_path):
    printed = torchrun(
        "--nproc-per-node=2", "-m", "tests.callbacks.ranks_worker", tmp_path, cwd=root
    )
    assert printed.count("agrees") == 2
