import pytest

import tuckerstream as ts
from support.hosts import assert_stored, run


@pytest.mark.parametrize("standard", ["c++11", "c++20"])
def test_the_wrapper_owns_its_handles_and_throws(program, standard):
    run(program("wrapper.cpp", f"-std={standard}"))
    assert_stored("a.bp")
    assert_stored("b.bp")
    assert ts.open("a.bp")["T"].attrs == {"units": "K"}
