from dss_scripts import engine  # noqa: F401
