import subprocess
import sys

# In a process of its own, since threadpoolctl lets only the thread that set a limit change it.
OVERLAPPING = """
from concurrent.futures import ThreadPoolExecutor
from threading import Thread
from threadpoolctl import threadpool_info, threadpool_limits
from dmacal.core.base.threads import own_threads

def show():
    print(min(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"))

setting = Thread(target=threadpool_limits, args=(2,))
setting.start()
setting.join()
with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
    first, second = own_threads(), own_threads()
    one.submit(first.__enter__).result()
    other.submit(second.__enter__).result()
    one.submit(show).result()
    one.submit(first.__exit__, None, None, None).result()
    other.submit(second.__exit__, None, None, None).result()
show()
"""


def test_blas_gets_its_threads_back_when_calls_from_two_threads_overlap():
    assert subprocess.check_output([sys.executable, "-c", OVERLAPPING], text=True).split() == ["1", "2"]
