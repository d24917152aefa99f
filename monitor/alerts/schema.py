"""The published format of an alert. The tests check `records.Alert` against it."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

Time = Annotated[str, Field(description="UTC, to the microsecond", json_schema_extra={"format": "date-time"})]
Amount = Annotated[str, Field(description="A decimal number, with the digits that came in")]


class Transaction(BaseModel):
    id: str | None = None
    source: str
    target: str
    time: Time
    amount: Amount | None = None
    asset: str | None = None
    value: str | None = Field(None, description="The amount times its rate, exactly, where rates are given")
    kept: dict[str, str] | None = Field(None, description="The columns that `keep` names, unless they are empty")


class Ring(BaseModel):
    """A closing transaction and a sequence of accounts, with all the cycles that share them."""

    id: str = Field(description="Derived from the rule, the closing transaction and the accounts")
    accounts: list[str] = Field(min_length=1, description="Or their owners, where those are given")
    cycle_count: int = Field(ge=1)
    transactions: list[Transaction] = Field(description="One real cycle, along the money's way; the last closes it")
    duration_seconds: float = Field(ge=0, description="From the oldest to the newest of these transactions")
    amount: Amount | None = Field(None, description="The smallest hop, if all have an amount and the same asset")
    returned_share: float | None = Field(None, description="The last value over the first; or amount, in one asset")
    value: str | None = Field(None, description="The smallest hop's value, if all have one")
    unrated: bool = Field(False, description="Rates are given, but a hop has no value")
    score: float | None = Field(None, ge=0, le=100, description="By the rule's scoring; it is no part of any id")


class Alert(BaseModel):
    """The cycles of one rule that the arrival of one transaction completed, or one circuit that a sweep found."""

    schema_: Literal[1] = Field(alias="schema")
    id: str = Field(description="Derived from the content, so a repeated delivery has the same id")
    rule: str
    time: Time
    complete: bool = Field(description="False if the search ran out of budget: the counts are then lower bounds")
    trigger: Transaction
    ring_count: int = Field(ge=0)
    cycle_count: int = Field(ge=0)
    rings: list[Ring] = Field(description="Shortest first, at most the rule's max_rings")
    saturated: bool = Field(False, description="A cycle count stopped at 2^63 - 1")
    supersedes: str | None = Field(None, description="The incomplete alert that this one finishes")
    truncated: bool = Field(False, description="Rings were left out to fit a Kafka message")


def json_schema() -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **Alert.model_json_schema()}
