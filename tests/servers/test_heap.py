from flwr_fsl.servers.heap import with_reused_heap


def test_a_simulation_limits_the_heaps_unless_the_user_has_set_their_number():
    assert with_reused_heap({"PATH": "/bin"})["MALLOC_ARENA_MAX"] == "1"
    own = {"PATH": "/bin", "MALLOC_ARENA_MAX": "8"}
    assert with_reused_heap(own).items() >= own.items()
