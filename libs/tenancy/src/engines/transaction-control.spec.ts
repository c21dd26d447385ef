import { MYSQL, POSTGRES } from './dialect';
import { escapeFromBinding } from './postgres/binding';

describe('what a statement does to its transaction', () => {
  it.each([
    ['BEGIN', 'begin'],
    ['begin isolation level serializable', 'begin'],
    ['START\nTRANSACTION READ ONLY', 'begin'],
    ['COMMIT', 'commit'],
    ['/* done */ commit and chain', 'commit'],
    ['COMMIT -- back to the caller', 'commit'],
    ['END', 'commit'],
    ['ROLLBACK', 'rollback'],
    ['ROLLBACK WORK', 'rollback'],
    ["ROLLBACK; SELECT 'to'", 'rollback'],
    ['ABORT', 'rollback'],
    ["PREPARE TRANSACTION 'one'", 'prepare'],
    ['SAVEPOINT typeorm_1', 'savepoint'],
    ['SAVE TRANSACTION typeorm_1', 'savepoint'],
    ['RELEASE SAVEPOINT typeorm_1', 'release'],
    ['ROLLBACK TO SAVEPOINT typeorm_1', 'rollbackTo'],
    ['ROLLBACK\n/* a part */ TO one', 'rollbackTo'],
    ['ROLLBACK TRANSACTION TO one', 'rollbackTo'],
    ['SET TRANSACTION ISOLATION LEVEL SERIALIZABLE', 'setTransaction'],
    ['PRAGMA read_uncommitted = true', 'setTransaction'],
    ['BEGIN NOT ATOMIC SELECT 1; END', undefined],
    ['START REPLICA', undefined],
    ['PREPARE one AS SELECT 1', undefined],
    ['SET search_path = one', undefined],
    ["SELECT 'commit'", undefined],
    ['commitments', undefined],
    ['', undefined],
  ])('is, for %j, %s', (sql, control) => {
    expect(POSTGRES.controlOf(sql)).toBe(control);
  });

  it('is known for each statement of a text', () => {
    expect(POSTGRES.controlsOf("SELECT ';commit'; END")).toEqual([undefined, 'commit']);
    expect(MYSQL.controlsOf('BEGIN NOT ATOMIC DO 1; END; COMMIT')).toEqual([
      undefined,
      undefined,
      'commit',
    ]);
  });

  it.each([
    ['COMMIT', true],
    ['-- done\ncommit ', true],
    ['COMMIT AND CHAIN', false],
    ['COMMIT; SELECT 1', false],
    ['SELECT', false],
  ])('is, for %j, a plain commit: %s', (sql, expected) => {
    expect(POSTGRES.isPlain('commit', sql)).toBe(expected);
  });
});

describe('a text that goes on after its transaction, on PostgreSQL', () => {
  it.each([
    ['COMMIT; SELECT 1', true],
    ['SELECT 1; /* a */ END;; SELECT 2', true],
    ['ROLLBACK AND CHAIN', true],
    ["PREPARE TRANSACTION 'one'; SELECT 1", true],
    ["/* /* */ ' */ COMMIT; SELECT ''", true],
    ["SELECT e'\\''; COMMIT; SELECT ''", true],
    ['SELECT 1 AS é$$; COMMIT; SELECT 1 AS é$$', true],
    ['SELECT begin atomic FROM t; COMMIT; SELECT 1', true],
    ['SELECT 1; --\rCOMMIT; SELECT 1', true],
    ['SELECT 1; COMMIT;', false],
    ['SELECT 1; COMMIT; -- done', false],
    ['COMMIT AND NO CHAIN', false],
    ['ROLLBACK WORK TO one; SELECT 1', false],
    ["SELECT '; COMMIT; SELECT 1'", false],
    ['DO $$ BEGIN NULL; END; $$; SELECT 1', false],
    ['CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END; SELECT f()', false],
  ])('is %j: %s', (sql, isRefused) => {
    expect(escapeFromBinding(sql)?.code).toBe(isRefused ? 'ISOLATION_UNSAFE' : undefined);
  });
});
