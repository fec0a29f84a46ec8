"""What every store must do, on a folder and on S3."""

import hashlib
import random
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest

from preservation import UsageError
from preservation.archive.store.base import StoreError, read_bytes
from preservation.archive.store.opening import open_store
from preservation.basics.clock import Clock
from preservation.basics.content import Content
from preservation.sandbox.samples import signed_pdf
from tests.helpers.backends import counting_s3, use_s3
from tests.helpers.office import DAY, Office, assert_whole, cli, spoil
from tests.helpers.servers import serving


@pytest.fixture(params=["folder", "s3"])
def store(request, tmp_path):
    return open_store(request.getfixturevalue("bucket") if request.param == "s3" else ".", tmp_path)


@pytest.mark.quick
def test_a_key_is_created_once(store):
    assert store.get("a/b") is None
    assert [store.create("a/b", [b"fir", b"st"]), store.create("a/b", [b"second"])] == [True, False]
    assert read_bytes(store, "a/b") == b"first"
    assert store.create("empty", []) and read_bytes(store, "empty") == b""


def test_of_racing_writers_one_wins(tmp_path):
    """On a folder only: moto looks for a key and creates it in two steps."""
    store = open_store(".", tmp_path)
    with ThreadPoolExecutor(8) as threads:
        won = list(
            threads.map(lambda number: store.create("a/b/c", [bytes([number]) * 9999]), range(8))
        )
    assert won.count(True) == 1 and read_bytes(store, "a/b/c") == bytes([won.index(True)]) * 9999


@pytest.mark.parametrize("megabytes", [1, 30])
def test_a_write_that_breaks_off_leaves_nothing(store, megabytes):
    def chunks():
        yield from [bytes(1 << 20)] * megabytes
        raise ValueError

    with pytest.raises(ValueError):
        store.create("a/b", chunks())
    assert store.keys("a") == store.keys("incoming") == []


def test_listing_and_removing(store, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "1")  # so that each listing has several pages
    for key in ("a/x/1", "a/x/2", "a/xy/1", "a/z"):
        store.create(key, [b"."])
    assert (store.names("a"), store.names("none")) == (["x", "xy", "z"], [])
    assert store.keys("a/x") == ["a/x/1", "a/x/2"]
    store.remove("none")
    store.remove("a/x")
    store.remove("a/z")
    assert store.keys("a") == ["a/xy/1"]


def test_a_large_part_is_read_in_pieces(store):
    data = random.Random(1).randbytes(9_000_000)
    store.create("large", [data])
    content = Content([store.get("large")])
    assert content.read(4_194_000, 8_400_000) == data[4_194_000:8_400_000]
    assert b"\n".join(content.lines()) == data.removesuffix(b"\n")


def test_a_large_key_is_created_once(store):
    first, second = ([random.Random(seed).randbytes(1 << 20)] * 18 for seed in (1, 2))
    assert [store.create("a/b", first), store.create("a/b", second)] == [True, False]
    assert read_bytes(store, "a/b") == b"".join(first)
    assert store.keys("incoming") == []


def test_a_large_part_from_s3_is_not_held_in_memory(bucket, tmp_path):
    store = open_store(bucket, tmp_path)
    store.create("large", [bytes(1 << 20)] * 25)
    piece = store.get("large")
    tracemalloc.start()
    assert Content([piece]).sha256() == hashlib.sha256(bytes(25 << 20)).hexdigest()
    ours = tracemalloc.Filter(True, "*/preservation/*")  # moto runs in this process too
    held = sum(each.size for each in tracemalloc.take_snapshot().filter_traces([ours]).traces)
    tracemalloc.stop()
    assert 0 < held < 5 << 20


def test_a_large_part_is_read_from_s3_without_a_temporary_folder(bucket, tmp_path, monkeypatch):
    store, data = open_store(bucket, tmp_path), random.Random(1).randbytes(9_000_000)
    store.create("large", [data])
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    piece = store.get("large")
    assert piece.read(0, piece.size) == piece.read(0, piece.size) == data


def test_a_renewal_downloads_a_document_once(tmp_path, sandbox, monkeypatch):
    with counting_s3("counted") as (endpoint, downloaded):
        use_s3(monkeypatch, endpoint)
        office = Office(tmp_path, sandbox, store="s3://counted")
        office.configure(fixity_period="1000y")
        pdf = signed_pdf(sandbox, "B-T", "x", filler=random.randbytes(22_000_000))
        document = office.add(pdf, "large.pdf")
        office.wait(DAY)
        for parts in (1, 2):
            downloaded.clear()
            assert office.run().renewed == 1
            sizes = [size for path, size in downloaded.items() if f"{document}/" in path]
            revisions = office.detail(document).revisions
            assert 0 <= sum(sizes) - revisions[parts - 1].size < 2000  # the answers "no such key"
            office.wait_until_due()


def test_no_large_file_goes_to_a_service_that_ignores_the_condition_on_it(tmp_path, monkeypatch):
    def forget_the_condition(request):
        if request["REQUEST_METHOD"] == "POST":
            request.pop("HTTP_IF_NONE_MATCH", None)

    with counting_s3("careless", forget_the_condition) as (endpoint, _):
        use_s3(monkeypatch, endpoint)
        store = open_store("s3://careless", tmp_path)
        assert store.create("part", [b"first"])
        with pytest.raises(StoreError, match="upload in parts"):
            store.create("part", [bytes(17 << 20)])
        assert read_bytes(store, "part") == b"first" and store.keys("incoming") == []


def test_an_upload_that_a_crash_left_is_swept_once_it_is_old(bucket, tmp_path):
    store = open_store(bucket, tmp_path)
    store.create("incoming/uploads/left", [b"."])
    store.sweep(Clock().now() - DAY)
    assert store.keys("incoming") == ["incoming/uploads/left"]
    store.sweep(Clock().now() + DAY)
    assert store.keys("incoming") == []


def test_an_archive_on_s3_is_renewed_verified_and_rebuilt(tmp_path, sandbox, bucket):
    office = Office(tmp_path, sandbox, store=bucket)
    large = office.write(
        "large.pdf", signed_pdf(sandbox, "B-T", "x", filler=random.randbytes(5_000_000))
    )
    office.cli("add", large)
    kept, gone = office.protected(2)
    office.wait_until_due()
    assert office.run().renewed == 3
    office.cli("delete", gone, "--reason", "test")
    office.lose_database()
    office.cli("rebuild")
    assert office.run().ok and len(office.documents()) == 2
    assert office.inspect(office.export(kept)).verdict == "passed"
    assert_whole(office, revisions=3)
    assert not (office.folder / "store").exists()


def test_a_replica_on_s3_repairs_the_folder(office, bucket):
    office.configure(replica=bucket)
    [document] = office.protected()
    spoil(office.parts(document) / "0000.pdf")
    office.wait_until_due()
    assert office.run().ok
    assert_whole(office, revisions=3)


def test_a_service_that_ignores_the_condition_is_refused(tmp_path, sandbox, provider, monkeypatch):
    def overwrite_anything(request):
        return (
            200,
            {"ETag": '"x"'},
            b"<ListBucketResult></ListBucketResult>" if request.command == "GET" else b"",
        )

    with serving(overwrite_anything) as server:
        arguments = ("init", "--sandbox", "--tsa", provider.tsa_url, "--trust", sandbox.anchors)
        use_s3(monkeypatch, server.url)
        result = cli(*arguments, "--store", "s3://bucket", cwd=tmp_path, expect=2)
    assert "create only if absent" in result.stderr
    assert server.seen[0].headers["If-None-Match"] == "*"
    assert not (tmp_path / "archive/preservation.toml").exists()


def test_a_conflict_that_stored_nothing_is_not_taken_for_a_stored_part(tmp_path, monkeypatch):
    def conflict(request):
        if request.command == "PUT":
            return 409, {}, b"<Error><Code>ConditionalRequestConflict</Code></Error>"
        return 404, {}, b"<Error><Code>NoSuchKey</Code></Error>"

    with serving(conflict) as server:
        use_s3(monkeypatch, server.url)
        with pytest.raises(StoreError, match="ConditionalRequestConflict"):
            open_store("s3://bucket", tmp_path).create("part", [b"."])


@pytest.mark.parametrize(
    ("status", "code"), [(404, "NoSuchBucket"), (403, "InvalidAccessKeyId"), (503, "SlowDown")]
)
def test_a_failure_is_not_taken_for_an_absent_part(tmp_path, monkeypatch, status, code):
    reply = f"<Error><Code>{code}</Code><AWSAccessKeyId>dummy</AWSAccessKeyId></Error>".encode()
    with serving(lambda request: (status, {}, reply)) as server:
        use_s3(monkeypatch, server.url)
        store = open_store("s3://bucket", tmp_path)
        for ask in (store.get, store.names, store.keys):
            with pytest.raises(StoreError, match=code) as failure:
                ask("part")
            assert "dummy" not in str(failure.value)


@pytest.mark.parametrize(
    "url",
    ["s3://", "s3://[", "s3://a b", "s3://b/x//y", "s3://b/../x", "s3://key:hunter2/x@bucket"],
)
def test_a_wrong_url_is_refused_and_not_repeated(bucket, tmp_path, url):
    with pytest.raises(UsageError, match="s3://bucket/prefix") as failure:
        open_store(url, tmp_path)
    assert "hunter2" not in str(failure.value)


@pytest.mark.parametrize(
    ("name", "value"), [("AWS_ENDPOINT", "127.0.0.1:9000"), ("AWS_ACCESS_KEY_ID", "dummy\r")]
)
def test_a_wrong_variable_is_named(bucket, tmp_path, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(UsageError, match=name):
        open_store(bucket, tmp_path).get("part")
