"""The live page: static files, Plotly.js from its Python package, and the map's layout."""

from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from controller.service import Service

_STATIC = Path(__file__).with_name("static")


def add_page(app: FastAPI, service: Service) -> None:
    router = APIRouter(include_in_schema=False)

    @router.get("/")
    async def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html")

    @router.get("/api/page/layout")
    def layout() -> list[tuple[str, float, float]]:
        from controller.web.layout import positions  # numpy loads once somebody looks

        return [(name, x, y) for name, (x, y) in positions(service.status()).items()]

    app.include_router(router)
    app.mount("/static", StaticFiles(directory=_STATIC))
    app.mount("/plotly", StaticFiles(directory=str(files("plotly") / "package_data")))
