"""One allowance for all that a file inflates to, so that a small file cannot fill the memory."""

from functools import cached_property

from preservation.basics.errors import UnreadableError

BASIC_ALLOWANCE = 128 << 20
ALLOWANCE_PER_BYTE = 16  # of the file, which gains validation data with every renewal


class BudgetError(UnreadableError):
    pass


class Budget:
    def __init__(self, limit: int, whole: "Budget | None" = None) -> None:
        self.limit = limit
        self._spent = 0
        self._whole = whole

    @classmethod
    def for_file(cls, size: int) -> "Budget":
        return cls(BASIC_ALLOWANCE + ALLOWANCE_PER_BYTE * size)

    def renew(self, size: int) -> None:
        """For the next job on the same file, which may have grown."""
        self.limit, self._spent = Budget.for_file(size).limit, 0
        self.__dict__.pop("for_attachments", None)

    @cached_property
    def for_attachments(self) -> "Budget":
        """They may not use it all, or a large one would keep its file from being renewed."""
        return self if self._whole else Budget(self.limit * 3 // 4, self)

    @property
    def left(self) -> int:
        own = max(0, self.limit - self._spent)
        return min(own, self._whole.left) if self._whole else own

    def spend(self, size: int) -> None:
        left = self.left
        self._spent += min(size, left)
        if self._whole:
            self._whole.spend(min(size, left))
        if size > left:
            raise BudgetError(
                f"It inflates to more than {self.limit >> 20} MiB, the limit for a file of its size."
            )

    def require(self, size: int) -> None:
        """For memory that is needed only for a moment."""
        if size > self.left:
            self.spend(size)
