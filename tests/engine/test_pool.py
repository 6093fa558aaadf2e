from threadpoolctl import threadpool_info, threadpool_limits

from sbios_engine.pool import single_threaded_blas


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_has_one_thread_until_the_last_user_leaves_and_then_what_it_had():
    with single_threaded_blas():  # loads SciPy's own
        pass
    for threads in (2, 3):
        with threadpool_limits(threads, "blas"):
            with single_threaded_blas():
                with single_threaded_blas():
                    assert blas_threads() == {1}
                assert blas_threads() == {1}
            assert blas_threads() == {threads}
