from tests.s3_support import memory, s3, s3_server  # noqa: F401
