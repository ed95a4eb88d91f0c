"""Class names: what older ones have become, and which attributes, ports and relations are known.

The classes of actors and directors are in `table.ACTORS` and `build.DIRECTORS`.
"""

from __future__ import annotations

_RENAMED = {
    "actor.lib.colt.ColtSeedParameter": "actor.parameters.SharedParameter",
    "moml.SharedParameter": "actor.parameters.SharedParameter",
    "kernel.attributes.FileAttribute": "data.expr.FileParameter",
    "kernel.util.VersionAttribute": "kernel.attributes.VersionAttribute",
    "domains.fsm.lib.RelationList": "domains.modal.kernel.RelationList",
    "domains.sr.lib.Default": "actor.lib.Default",
    "domains.sr.lib.Latch": "domains.sr.lib.Current",
    "domains.de.lib.SingleEvent": "actor.lib.SingleEvent",
    **{
        f"vergil.fsm.modal.{name}": f"domains.modal.modal.{name}"
        for name in (
            *("ModalModel", "ModalPort", "ModalController", "Refinement", "RefinementPort"),
            *("TransitionRefinement", "TransitionRefinementPort"),
        )
    },
}

_LAYOUT = (
    *("vergil.", "actor.gui.", "gui.", "kernel.undo.", "moml.LibraryAttribute", "moml.Vertex"),
    *("moml.Location", "moml.Documentation", "kernel.util.Location", "kernel.util.RelativeLoc"),
    *("kernel.attributes.IDAttribute", "kernel.attributes.URIAttribute"),
    # Code generators and unit checkers act only when a person asks them to.
    *("cg.kernel.", "codegen.", "copernicus.", "moml.unit.", "data.unit.UnitAttribute"),
    *("org.kepler.moml.NamedObjId", "org.kepler.sms.SemanticType"),
)

PARAMETERS = frozenset(
    {
        *(
            f"data.expr.{name}"
            for name in (
                *("Parameter", "Variable", "StringParameter", "FileParameter", "ExpertParameter"),
                *("SingletonParameter", "NotEditableParameter", "TemporaryVariable"),
            )
        ),
        *(
            f"actor.parameters.{name}"
            for name in (
                *("PortParameter", "SharedParameter", "Priority", "LocationParameter"),
                *("IntRangeParameter", "DoubleRangeParameter"),
            )
        ),
    }
)

KNOWN = {
    "property": {
        *PARAMETERS,
        *(
            f"kernel.util.{name}Attribute"
            for name in ("", "String", "Singleton", "Configurable", "SingletonConfigurable")
        ),
        *(
            "kernel.util.NonpersistentAttribute",
            "kernel.util.TransientSingletonConfigurableAttribute",
        ),
        *("kernel.attributes.VersionAttribute", "kernel.attributes.RequireVersion"),
        *("data.expr.ScopeExtendingAttribute", "actor.TypeAttribute", "actor.LocalClock"),
        *("actor.sched.FixedPointScheduler", "domains.sdf.kernel.SDFScheduler"),
        *("domains.sr.kernel.SROptimizedScheduler", "domains.sr.kernel.SRRandomizedScheduler"),
        *("domains.continuous.kernel.ContinuousScheduler", "domains.modal.kernel.RelationList"),
        "domains.modal.kernel.OutputActionsAttribute",
        "domains.modal.kernel.CommitActionsAttribute",
    },
    "port": {
        *("actor.TypedIOPort", "actor.IOPort", "actor.parameters.ParameterPort"),
        *("kernel.ComponentPort", "kernel.Port"),
        *("domains.de.kernel.DEIOPort", "domains.sdf.kernel.SDFIOPort"),
        *(
            f"domains.modal.modal.{name}Port"
            for name in ("Modal", "Refinement", "ModalRefinement", "TransitionRefinement")
        ),
    },
    "relation": {
        *("actor.TypedIORelation", "actor.IORelation", "kernel.ComponentRelation"),
        "domains.modal.kernel.Transition",
    },
}
"""By kind of object. Any other class might change the result, and so is refused."""


def current(name: str) -> str:
    """The present name of a built-in class, less "ptolemy."."""
    name = name.removeprefix("ptolemy.")
    if name not in _RENAMED and name.startswith(("domains.fsm.kernel.", "domains.fsm.modal.")):
        return name.replace("fsm", "modal", 1)
    return _RENAMED.get(name, name)


def is_layout(name: str) -> bool:
    """Whether an attribute's class, by its present name, has no bearing on a run."""
    return name.startswith(_LAYOUT) or name.endswith("TableauFactory")
