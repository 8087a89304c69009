"""An audit, which is a selection among given committees."""

from esel.selection.feedback.protocol import Asking, Ending
from esel.selection.selectors.registry import Selector
from esel.selection.stages import Selection


class Auditing(Selection):
    """Its selector measures the committees and seats the best, so no seat is left to fill and no value to buy."""

    def choose(self, selector: Selector | None = None) -> Asking[Ending]:
        self._phase = "audit"
        ending = yield from self._run(selector)
        yield from self.board.wait()
        if selector is None:
            ending = yield from self._check_judge(ending)
        if ending.limited:
            self.warnings.append("A cap cut the audit short, so its interval is wider than asked. Raise the budget.")
        return ending

    def _is_untried(self, ending: Ending) -> bool:
        return False
