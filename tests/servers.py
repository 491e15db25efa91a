"""A real PostgreSQL server and a real S3 server, on loopback. `make servers` installs them."""

import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pyarrow as pa
import pytest
from processes import wait_for

INSTALLED = Path(__file__).parents[1] / os.environ.get("D2OPE_SERVERS", ".servers") / "bin"
PASSWORD, KEY, SECRET = "tr0ub@dor/h0rse?", "AKIAD2OPETESTS", "s3cr3t-0f-the-st0re"


def program(name):
    if found := shutil.which(name, path=INSTALLED) or shutil.which(name):
        return found
    reason = f"It needs the program {name}, which `make servers` installs."
    return (pytest.fail if os.environ.get("D2OPE_NEEDS_SERVERS") else pytest.skip)(reason)


def free_ports(count):
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


class Server:
    user = None

    def __init__(self):
        # Another user may have no way into our own temporary folder.
        self.folder = Path(tempfile.mkdtemp(prefix="d2ope-server-", dir=self.user and "/tmp"))

    def start(self):
        with (self.folder / "server.log").open("ab") as log:
            self.process = subprocess.Popen(
                self.command(), stdout=log, stderr=log, cwd=self.folder, user=self.user
            )
        wait_for(lambda: self.process.poll() is not None or self.answers(), 120)
        assert self.process.poll() is None, (self.folder / "server.log").read_text()[-2000:]

    def kill(self):
        if self.process.poll() is None:
            own = psutil.Process(self.process.pid)
            own.suspend()
            for one in [*own.children(recursive=True), own]:
                with suppress(psutil.Error):
                    one.send_signal(signal.SIGKILL)
            self.process.wait()

    @contextmanager
    def running(self):
        try:
            self.start()
            yield self
        finally:
            self.close()
            shutil.rmtree(self.folder, ignore_errors=True)

    def close(self):
        self.kill()


class Postgres(Server):
    # It refuses to run as root.
    user = "nobody" if os.getuid() == 0 else None

    def __init__(self):
        initdb, self._postgres = program("initdb"), program("postgres")
        super().__init__()
        (self.port,) = free_ports(1)
        (self.folder / "password").write_text(PASSWORD)
        if self.user:
            shutil.chown(self.folder, self.user)
        options = ["-U", "analyst", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8"]
        subprocess.run(
            [initdb, "-D", "data", "--no-sync", "--no-locale", *options],
            cwd=self.folder,
            user=self.user,
            check=True,
            capture_output=True,
        )

    def command(self):
        # After a kill its lock can name a process that is not yet reaped.
        (self.folder / "data" / "postmaster.pid").unlink(missing_ok=True)
        options = ["-h", "127.0.0.1", "-p", str(self.port), "-k", "", "-F"]
        return [self._postgres, "-D", "data", *options, "-c", "log_statement=all"]

    def address(self, password=PASSWORD):
        login = "analyst" if password is None else f"analyst:{password}"
        return f"postgresql://{login}@127.0.0.1:{self.port}/postgres"

    def connect(self):
        from adbc_driver_postgresql import dbapi

        from d2ope.util.urls import Url

        return dbapi.connect(Url(self.address()).revealed, autocommit=True)

    def answers(self):
        from adbc_driver_manager import Error

        with suppress(Error), self.connect():
            return True

    def execute(self, *statements, **tables):
        """Loads the Arrow tables, runs the statements, and gives the last one's rows."""
        with self.connect() as connection, connection.cursor() as cursor:
            for name, rows in tables.items():
                cursor.adbc_ingest(name, rows, mode="replace")
            for statement in statements:
                cursor.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def close(self):
        """Politely, so that it gives back its shared memory."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()


class ObjectStore(Server):
    """SeaweedFS, with one bucket named `logs`."""

    def __init__(self):
        self._weed = program("weed")
        super().__init__()
        names = [
            f"{part}.port{kind}"
            for part in ("s3", "master", "volume", "filer")
            for kind in ("", ".grpc")
        ]
        self._ports = dict(zip(names, free_ports(len(names)), strict=True))
        login = {"accessKey": KEY, "secretKey": SECRET}
        identity = {
            "name": "analyst",
            "credentials": [login],
            "actions": ["Admin", "Read", "Write", "List"],
        }
        (self.folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self._ports['s3.port']}",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def command(self):
        loopback = [f"-{name}=127.0.0.1" for name in ("ip", "ip.bind", "s3.ip.bind")]
        ports = [f"-{name}={port}" for name, port in self._ports.items()]
        quiet = ["-master.telemetry=false", "-s3.port.iceberg=0", "-volume.minFreeSpace=0"]
        sizes = ["-master.volumeSizeLimitMB=256", "-volume.max=20", "-master.electionTimeout=1s"]
        return [
            self._weed,
            "server",
            "-dir=.",
            "-s3",
            "-s3.config=s3.json",
            *loopback,
            *ports,
            *quiet,
            *sizes,
        ]

    @property
    def files(self):
        from pyarrow import fs

        return fs.S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region="us-east-1",
            endpoint_override=self.environment["AWS_ENDPOINT_URL"],
            allow_bucket_creation=True,
            request_timeout=30,
            # It saves two requests for each small object.
            **({"allow_delayed_open": True} if int(pa.__version__.split(".")[0]) >= 22 else {}),
            retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=1),
        )

    def answers(self):
        with suppress(OSError):
            self.files.create_dir("logs")
            with self.files.open_output_stream("logs/probe") as probe:
                probe.write(b"up")
            with self.files.open_input_stream("logs/probe") as probe:
                return probe.read() == b"up"

    def upload(self, folder, key):
        store = self.files
        for file in filter(Path.is_file, sorted(folder.rglob("*"))):
            place = f"logs/{key}/{file.relative_to(folder).as_posix()}"
            with store.open_output_stream(place, compression=None) as stored:
                stored.write(file.read_bytes())
        return f"s3://logs/{key}"
