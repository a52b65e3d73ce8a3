"""Which of a status's gaps planned work explains. They stay flagged, and only stop warning."""

from node.outputs.status_keys import DisputeStatus, Status
from protocol.journal.entries import Entry, Kind
from protocol.shift.standing import OutOfService


def out_in(status: Status) -> OutOfService:
    works = status.get("out_of_service", [])
    return OutOfService(
        Entry("", 0, Kind(x["kind"]), subject=x["subject"] or "", station=x["station"] or "")
        for x in works
    )


def are_absences_planned(status: Status) -> bool:
    absent = (status.get("missing") or 0) + status.get("stood_in", 0)
    return out_in(status).has_gateways([each["node"] for each in status.get("absent", [])], absent)


def is_dispute_planned(dispute: DisputeStatus, out: OutOfService) -> bool:
    return out.has_dispute(dispute["line"], [end["node"] for end in dispute["ends"]])
