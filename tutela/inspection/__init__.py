"""A read-only, typed view of an instance or a store, for the web and command-line layers.

`view.View` describes an open instance, and `stored_runs` reads a store that no instance has open. Both return small
named records, most of which are in `schemas`. Only the modules in `internals` know how an instance keeps its agents.
"""
