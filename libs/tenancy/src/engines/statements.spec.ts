import { isWrite, leavesState, mayWrite, takesLocks } from './statements';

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
    expect(isWrite(sql)).toBe(expected);
  });

  it("takes a raw call of the app's own function for a possible write", () => {
    expect(mayWrite('SELECT place_order(1)', true)).toBe(true);
    for (const name of ['to_archive', 'json_import', 'current_order', 'date_close'])
      expect(mayWrite(`SELECT ${name}(1)`, true)).toBe(true);
    expect(mayWrite("SELECT to_char(date_trunc('day', now()), 'D')", true)).toBe(false);
    expect(mayWrite('SELECT count(*) FROM t WHERE a IN (1)', true)).toBe(false);
  });

  it('knows locking reads', () => {
    const reads = ['FOR UPDATE', 'FOR KEY SHARE', 'LOCK IN SHARE MODE', 'LIMIT 1'];
    expect(reads.map((end) => takesLocks(`SELECT 1 ${end}`))).toEqual([true, true, true, false]);
  });

  it.each([
    ['SELECT 1;', false],
    ['SELECT pg_advisory_xact_lock(1)', false],
    ['SELECT pg_try_advisory_lock(1)', true],
    ['SELECT @n := 1', true],
    ['SELECT * INTO TEMP t FROM u', true],
    ['LISTEN news', true],
  ])('expects session state of %j: %s', (sql, expected) => {
    expect(leavesState(sql)).toBe(expected);
  });

  it('gets through a megabyte of comments and brackets', () => {
    for (const noise of ['/**/', '( ', '-- \n', '/* */ ']) {
      expect(isWrite(`${noise.repeat(250_000)}x`)).toBe(true);
    }
  });
});
