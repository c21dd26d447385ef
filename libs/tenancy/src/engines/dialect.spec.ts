import { MYSQL, POSTGRES, STANDARD } from './dialect';

describe('reading SQL text', () => {
  it.each([
    ['SELECT "update" FROM t', false],
    ['/* note */ (SELECT 1)', false],
    ["WITH a AS (SELECT 'delete') SELECT * FROM a FOR UPDATE", false],
    ['WITH a AS (DELETE FROM t RETURNING 1) SELECT * FROM a', true],
    ['SELECT 1; UPDATE t SET a = 1', true],
    ['CALL archive()', true],
    ['/* a */ DELETE FROM t WHERE id IN /* b */ (SELECT 1)', true],
    ['/*! DELETE FROM t WHERE 1 IN */ (SELECT 1)', true],
    ['-- note\nINSERT INTO t VALUES (1)', true],
  ])('takes %j for a write: %s', (sql, expected) => {
    expect(MYSQL.isWrite(sql)).toBe(expected);
  });

  it.each([
    [POSTGRES, '/* a /* b */ select */ DELETE FROM note', true],
    [POSTGRES, '-- a\rDELETE FROM note --\nSELECT 1', true],
    [POSTGRES, "WITH a AS (SELECT $$it's$$), b AS (DELETE FROM t WHERE c = 'x') SELECT 1", true],
    [POSTGRES, "SELECT '\\''; TRUNCATE t; --'", true],
    [POSTGRES, 'EXPLAIN ANALYZE CREATE TABLE t AS SELECT 1', true],
    [POSTGRES, "SELECT ';delete'; -- ; delete", false],
    [POSTGRES, 'WITH "delete" AS (SELECT 1 # 2) TABLE "delete"', false],
    [MYSQL, '/* a /* b */ select 1 -- */ DELETE FROM note', false],
    [MYSQL, 'SELECT 1--1; DELETE FROM note', true],
    [MYSQL, "WITH a AS (SELECT 'it\\'s') DELETE FROM t WHERE b = 'x'", true],
    [MYSQL, "SELECT 'C:\\'; DELETE FROM t; -- '", true],
    [MYSQL, '/*!99999 SELECT */ DELETE FROM note', true],
    [MYSQL, '# delete\nSHOW CREATE TABLE t', false],
    [STANDARD, '/* a /* b */ select */ DELETE FROM note', true],
    [STANDARD, "WITH [it's] AS (SELECT 1) DELETE FROM t WHERE b = 'x'", true],
  ])('reads each dialect by its own rules (%#)', (dialect, sql, expected) => {
    expect([sql, dialect.isWrite(sql)]).toEqual([sql, expected]);
  });

  it.each(['app.lower(1)', '"my count"(1)', 'tally/**/(1)', 'écount(1)', '1 INTO copy'])(
    'takes SELECT %s for a possible write',
    (rest) => expect(POSTGRES.mayWrite(`SELECT ${rest}`, true)).toBe(true),
  );

  it("takes a raw call of the app's own function for a possible write", () => {
    expect(MYSQL.mayWrite('SELECT place_order(1)', true)).toBe(true);
    for (const name of ['to_archive', 'json_import', 'current_order', 'date_close'])
      expect(MYSQL.mayWrite(`SELECT ${name}(1)`, true)).toBe(true);
    expect(MYSQL.mayWrite("SELECT to_char(date_trunc('day', now()), 'D')", true)).toBe(false);
    expect(MYSQL.mayWrite('SELECT count(*) FROM t WHERE a IN (1)', true)).toBe(false);
  });

  it('knows locking reads', () => {
    const reads = ['FOR UPDATE', 'FOR KEY SHARE', 'LOCK IN SHARE MODE', 'LIMIT 1'];
    expect(reads.map((end) => MYSQL.takesLocks(`SELECT 1 ${end}`))).toEqual([
      true,
      true,
      true,
      false,
    ]);
  });

  it.each([
    ['SELECT 1;', false],
    ['SELECT pg_advisory_xact_lock(1)', false],
    ['SELECT pg_try_advisory_lock(1)', true],
    ['SELECT @n := 1', true],
    ['SELECT * INTO TEMP t FROM u', true],
    ['LISTEN news', true],
  ])('expects session state of %j: %s', (sql, expected) => {
    expect(MYSQL.leavesState(sql)).toBe(expected);
  });

  it('gets through a megabyte of comments and brackets', () => {
    for (const noise of ['/**/', '( ', '-- \n', '/* */ ']) {
      expect(MYSQL.isWrite(`${noise.repeat(250_000)}x`)).toBe(true);
    }
  });
});
