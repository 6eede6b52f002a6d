"""Version 1 of the API: a route for each method of `Service`."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from fastapi.security import HTTPBearer
from pydantic import BaseModel, Field, IPvAnyAddress
from python_multipart.exceptions import FormParserError
from starlette.datastructures import UploadFile

from controller.api.errors import Refusal
from controller.api.guard import Access, from_loopback
from controller.api.status_json import status_json
from controller.api.token import sign
from controller.service import RequestError, Service
from controller.status import Outcome, PacketDescription, ProbeResult, Status, Trace
from placement.reader import Source

MAX_TIME_LIMIT_SECONDS = 600

DryRun = Annotated[bool, Query(description="Say what would change, and change nothing.")]
Port = Annotated[int, Query(ge=0, le=65_535)]

_FILES = {"type": "array", "items": {"type": "string", "format": "binary"}}
_YAML_BODY = {
    "required": True,
    "content": {
        "application/yaml": {"schema": {"type": "string"}},
        "multipart/form-data": {"schema": {"type": "object", "properties": {"file": _FILES}}},
    },
}


@dataclass(frozen=True, slots=True)
class Identity:
    """Where this controller keeps its token, and proof that it knows the token."""

    token_file: str
    proof: str


class Names(BaseModel, extra="forbid"):
    """Chains, by name."""

    names: list[Annotated[str, Field(min_length=1)]]


def read_routes(service: Service, access: Access) -> APIRouter:
    """The routes that change nothing."""
    router = APIRouter(tags=["Read"], dependencies=[Depends(_nothing_unexpected)])

    @router.get("/status", response_model=Status)
    def status() -> Response:
        """Nodes, links, hosts, instances and chains, with their costs and traffic; and problems."""
        return StreamingResponse(status_json(service.status()), media_type="application/json")

    @router.get("/placement")
    def placement() -> dict[str, Any]:
        """The running placement, in the format that `plan --json` saves."""
        from placement.saved import dump_plan

        return dump_plan(*service.placement())

    @router.get("/trace/chain")
    def trace_chain(name: str, reply: bool = False) -> Trace:
        """Follow a chain's traffic through the rules read back from the switches."""
        return service.trace_chain(name, reply=reply)

    @router.get("/trace/packet")
    def trace_packet(
        source: IPvAnyAddress,
        destination: IPvAnyAddress,
        protocol: str = "icmp",
        src_port: Port = 40_000,
        dst_port: Port = 0,
        dscp: Annotated[int, Query(ge=0, le=63)] = 0,
    ) -> Trace:
        """Follow one packet through the rules read back from the switches."""
        if source.version != destination.version:
            raise RequestError(f"{source} and {destination} are of different IP versions")
        return service.trace_packet(
            PacketDescription(str(source), str(destination), protocol, src_port, dst_port, dscp)
        )

    @router.get("/identity")
    async def identity(
        request: Request, challenge: Annotated[str, Query(min_length=16, max_length=128)]
    ) -> Identity:
        """Lets a client on this machine find the token, and check that it belongs here."""
        if not from_loopback(request):
            raise RequestError("only a client on the controller's machine can find the token")
        proof = sign(access.token, challenge, request.scope["client"], request.scope["server"])
        return Identity(str(access.token_file), proof)

    return router


def change_routes(service: Service) -> APIRouter:
    """The routes that need the token. `Guard` checks it; here it is only described."""
    router = APIRouter(
        tags=["Change"],
        dependencies=[Depends(HTTPBearer(auto_error=False)), Depends(_nothing_unexpected)],
    )

    @router.post(
        "/apply",
        openapi_extra={"requestBody": _YAML_BODY},
        responses={
            409: {"model": Outcome, "description": "A chain was rejected, so nothing changed."},
            422: {"model": Refusal, "description": "The YAML has faults, so nothing changed."},
        },
    )
    async def apply(
        request: Request,
        response: Response,
        name: Annotated[str, Query(description="What errors call a raw body.")] = "request",
        dry_run: DryRun = False,
        partial: Annotated[
            bool, Query(description="Keep rejected chains, and drop their traffic until they fit.")
        ] = False,
    ) -> Outcome:
        """Add or replace definitions. Answers once they are stored and the switches confirmed."""
        sources = await _sources(request, name)
        outcome = await run_in_threadpool(service.apply, sources, dry_run=dry_run, partial=partial)
        if not (outcome.ok or outcome.applied or dry_run):
            response.status_code = 409
        return outcome

    @router.post("/delete")
    def delete(chains: Names, dry_run: DryRun = False) -> Outcome:
        """Remove chains, with their rules and the instances left idle."""
        if not chains.names:
            raise RequestError("names: give at least one chain")
        return service.delete(chains.names, dry_run=dry_run)

    @router.post("/consolidate")
    def consolidate(
        algorithm: Literal["refine", "ilp"] = "refine",
        time_limit: Annotated[float, Query(gt=0, le=MAX_TIME_LIMIT_SECONDS)] = 2.0,
        move_stateful: bool = False,
        dry_run: DryRun = False,
    ) -> Outcome:
        """Re-place the running chains on fewer nodes, moving as few as possible."""
        return service.consolidate(
            algorithm=algorithm, time_limit=time_limit, move_stateful=move_stateful, dry_run=dry_run
        )

    @router.post("/probe")
    def probe(chains: Names | None = None) -> list[ProbeResult]:
        """Measure the latency of these chains, or of all, with real packets."""
        return service.probe(chains.names if chains else ())

    return router


async def _nothing_unexpected(request: Request) -> None:
    """A misspelt or misplaced `dry_run` must not turn a preview into a change."""
    route = request.scope["route"]
    known = [parameter.alias for parameter in route.dependant.query_params]
    for name in request.query_params:
        if name not in known:
            raise RequestError(f"unknown parameter {name!r}; known: {', '.join(known) or 'none'}")
    if not (route.dependant.body_params or route.openapi_extra) and await request.body():
        raise RequestError("this route takes no body; give its parameters in the query")


async def _sources(request: Request, name: str) -> list[Source]:
    """The files of a request as bytes: the reader alone decides on their encoding."""
    if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        sources = []
        try:
            async with request.form() as form:
                for key, part in form.multi_items():
                    if not isinstance(part, UploadFile):
                        hint = "with curl, use -F file=@PATH"
                        raise RequestError(f"part {key!r} is not a file; {hint}")
                    sources.append(Source(part.filename or name, await part.read()))
        except FormParserError as error:  # older releases of Starlette let it through
            raise RequestError(f"the multipart body is malformed: {error}") from None
    else:
        sources = [Source(name, await request.body())]
    if not any(source.data for source in sources):
        raise RequestError("the request holds no YAML")
    return sources
