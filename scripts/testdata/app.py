"""The Django site that scripts/interop runs under gunicorn. LARGE names the file that /large sends."""
import os

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import FileResponse, HttpResponse
from django.urls import path

settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="interop", DATA_UPLOAD_MAX_MEMORY_SIZE=None)

urlpatterns = [
    path("healthz", lambda request: HttpResponse("well\n")),
    path("form", lambda request: HttpResponse(f"a={request.POST.get('a')}\n")),
    path("echo", lambda request: HttpResponse(request.body)),
    path("large", lambda request: FileResponse(open(os.environ["LARGE"], "rb"))),
]

application = get_wsgi_application()
