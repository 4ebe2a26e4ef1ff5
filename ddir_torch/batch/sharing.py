"""Which rank does what. A large file's parts are shared out, and its owner writes it."""

from dataclasses import dataclass

from ddir_torch.batch.discovery import Job
from ddir_torch.batch.results.ledger import size_of

_LARGEST_UNSHARED = 0.25  # of a rank's even share of the bytes: the most by which it can be late


@dataclass(frozen=True)
class Sharing:
    ranks: int
    owner: dict[Job, int]
    shared: frozenset[Job]

    @classmethod
    def of(cls, jobs: list[Job], ranks: int) -> "Sharing":
        """The largest file goes first, each to the rank with the least so far."""
        sizes = {job: size_of(job.input) for job in jobs}
        loads, owner = [0] * ranks, dict.fromkeys(jobs, 0)
        for job in sorted(jobs, key=lambda job: -sizes[job]):
            owner[job] = loads.index(min(loads))
            loads[owner[job]] += sizes[job] + 1
        largest = _LARGEST_UNSHARED * sum(loads) / ranks
        return cls(ranks, owner, frozenset(j for j in jobs if ranks > 1 and sizes[j] > largest))

    def jobs_of(self, rank: int) -> list[Job]:
        return [job for job, owner in self.owner.items() if owner == rank or job in self.shared]

    def parts_of(self, rank: int, job: Job, parts: set[int]) -> set[int]:
        """A run of neighbours, which are quick to read. The owner has the first, so never none."""
        if job not in self.shared:
            return parts
        turn = (rank - self.owner[job]) % self.ranks
        return {p for n, p in enumerate(sorted(parts)) if n * self.ranks // len(parts) == turn}
