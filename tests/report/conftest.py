from chromium import browser, show  # noqa: F401
