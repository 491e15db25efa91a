import hashlib
import struct
from pathlib import Path

import duckdb
import made_up
import pytest
from made_up import query, result, run, save

from d2ope.errors import InputError
from d2ope.warehouse.connection import WarehouseError, connect
from d2ope.warehouse.schema import Script, check_warehouse, migrate, scripts

SHIPPED = scripts("migrations")
NEXT = SHIPPED[-1].number + 1


@pytest.fixture
def filled(tmp_path):
    warehouse = made_up.write_job(tmp_path).with_name("warehouse.duckdb")
    save(warehouse, run(result()), timeout=0)
    return warehouse


def upgrade(warehouse, sql):
    with connect(warehouse, write=True, timeout=0) as connection:
        migrate(connection, [*SHIPPED, Script(NEXT, "further", sql)])


def contents(warehouse):
    names = query(warehouse, "SELECT table_schema, table_name FROM information_schema.tables")
    return {name: query(warehouse, f"FROM {schema}.{name}") for schema, name in names}


def check(warehouse, must_exist=False):
    check_warehouse(warehouse, must_exist=must_exist, timeout=0)


def test_migrations_are_numbered_without_gaps_and_applied_once(filled):
    save(filled, run(result()), timeout=0)
    assert query(filled, "SELECT number FROM ope.migrations") == [(n,) for n in range(1, NEXT)]


def test_a_change_to_the_schema_comes_as_a_new_migration():
    """Warehouses in use see a changed table or view only when a further migration is applied."""
    text = "".join(script.sql for script in [*SHIPPED, *scripts("views")])
    assert (len(SHIPPED), hashlib.sha256(text.encode()).hexdigest()[:12]) == (7, "0d430cb1d3b8")


def test_a_further_migration_keeps_every_row(filled):
    before = contents(filled)
    upgrade(filled, "ALTER TABLE ope.runs ADD COLUMN note VARCHAR DEFAULT 'new'")
    after = contents(filled)
    assert after.pop("runs") == [(*row, "new") for row in before.pop("runs")]
    assert after.pop("migrations")[:-1] == before.pop("migrations")
    assert after == before


def test_a_migration_that_fails_half_way_changes_nothing(filled):
    before = contents(filled)
    with pytest.raises(WarehouseError, match="missing"):
        upgrade(filled, "DELETE FROM ope.estimates; CREATE TABLE ope.more (a INT); FROM missing")
    assert contents(filled) == before


def test_a_newer_warehouse_is_refused_untouched(filled):
    upgrade(filled, "CREATE TABLE ope.more (a INT)")
    before = filled.read_bytes()
    with pytest.raises(InputError, match=r"newer.*Upgrade d2ope"):
        check(filled)
    with pytest.raises(InputError, match="newer"):
        save(filled, run(result()), timeout=0)
    assert filled.read_bytes() == before


def test_a_user_s_table_may_share_the_schema(tmp_path):
    warehouse = tmp_path / "warehouse.duckdb"
    with duckdb.connect(warehouse) as connection:
        connection.execute("CREATE SCHEMA ope; CREATE TABLE ope.decisions AS SELECT 1")
    save(warehouse, run(result()), timeout=0)
    assert contents(warehouse)["decisions"] == [(1,)]


def test_a_view_of_the_same_name_is_not_taken_over(tmp_path):
    warehouse = tmp_path / "warehouse.duckdb"
    with duckdb.connect(warehouse) as connection:
        connection.execute("CREATE SCHEMA ope; CREATE VIEW ope.latest_estimates AS SELECT 1")
    with pytest.raises(InputError, match=r"ope\.latest_estimates, which d2ope did not make"):
        save(warehouse, run(result()), timeout=0)
    assert contents(warehouse) == {"latest_estimates": [(1,)]}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.duckdb", "does not exist, and the job reads from it"),
        ("absent/warehouse.duckdb", "folder .* does not exist"),
        ("OPE.duckdb", "Rename the file"),
        (".", "Cannot open"),
    ],
)
def test_an_unusable_path_is_refused_and_nothing_is_created(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check(tmp_path / name, must_exist=True)
    assert not list(tmp_path.iterdir())


def test_new_files_have_the_format_that_duckdb_1_reads(filled):
    magic, storage_version = struct.unpack_from("<8x4sQ", filled.read_bytes())
    assert (magic, storage_version) == (b"DUCK", 64)
    assert query(filled, "SELECT sum(index_count) FROM duckdb_tables()") == [(0,)]


def test_a_file_in_the_newest_format_takes_results_too(tmp_path):
    warehouse = tmp_path / "warehouse.duckdb"
    duckdb.connect(warehouse).close()
    save(warehouse, run(result()), timeout=0)
    assert query(warehouse, "SELECT estimate FROM ope.latest_estimates") == [(1.0,)]


def test_the_manual_names_every_table_and_column(filled):
    manual = (Path(__file__).parents[2] / "docs" / "warehouse.md").read_text("utf-8")
    sql = "SELECT table_name, column_name FROM duckdb_columns() WHERE schema_name = 'ope'"
    names = {name for table, column in query(filled, sql) for name in (f"ope.{table}", column)}
    assert {name for name in names if f"`{name}`" not in manual} == set()
