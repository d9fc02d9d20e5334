"""What the console's views show and do. These routes belong to its page: they are no API, and may change."""

from ..site import Operation
from . import acting, buyers, catalogue, datasets, overview, trying

OPERATIONS = [
    Operation("GET", "/session", overview.session, "reader"),
    Operation("GET", "/{market}/glance", overview.glance),
    Operation("GET", "/{market}/catalogue", catalogue.page, "reader"),
    Operation("GET", "/{market}/catalogue.csv", catalogue.download, "reader"),
    Operation("GET", "/{market}/datasets/{id}", datasets.dataset),
    Operation("GET", "/{market}/buyers/{id}", buyers.buyer),
    Operation("GET", "/{market}/topics", trying.topics),
    Operation("POST", "/{market}/preview", trying.preview),
    Operation("POST", "/{market}/propose", acting.propose),
    Operation("GET", "/{market}/review", acting.review),
    Operation("POST", "/{market}/apply", acting.apply),
]
