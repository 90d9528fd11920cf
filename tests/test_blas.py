from threadpoolctl import threadpool_info, threadpool_limits

from carrywise.blas import single_threaded


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_users_setting_comes_back_when_blocks_overlap():
    with single_threaded():
        pass  # loads SciPy's BLAS
    with threadpool_limits(2, "blas"):
        before = threads()
        first, second = single_threaded(), single_threaded()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
