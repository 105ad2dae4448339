"""The shape of the source that import-linter cannot hold."""

import grimp

LARGEST_CYCLE = 3


def test_no_large_cycle_of_imports_exists_even_under_type_checking():
    graph = grimp.build_graph("tutela", cache_dir=None)
    reached = {module: graph.find_upstream_modules(module) for module in graph.modules}
    cycles = {
        frozenset({module, *(other for other in reached[module] if module in reached[other])}) for module in reached
    }
    assert [sorted(cycle) for cycle in cycles if len(cycle) > LARGEST_CYCLE] == []
