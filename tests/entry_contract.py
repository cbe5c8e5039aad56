"""The import rule that import-linter has no single contract for."""

from importlinter import Contract, ContractCheck, output

_ROOT = "manifold_eikonal"


def trespasses(graph):
    """The imports of a package's own module from outside that package, as (importer, module)."""
    found = []
    for module in sorted(graph.find_descendants(_ROOT)):
        package = module.rpartition(".")[0]
        if package != _ROOT and not graph.find_children(module):
            importers = graph.find_modules_that_directly_import(module)
            found += [
                (name, module) for name in importers if not f"{name}.".startswith(f"{package}.")
            ]
    return found


class EntryContract(Contract):
    def check(self, graph, verbose):
        found = trespasses(graph)
        return ContractCheck(kept=not found, metadata={"found": found})

    def render_broken_contract(self, check):
        for importer, module in check.metadata["found"]:
            output.print_error(f"{importer} imports {module}. Import from its package instead.")
