import { isPreparable, preparableTexts } from './preparable';
import { PreparedStatements } from './prepared-statements';

const SELECT = 'SELECT "o"."id" AS "o_id", "o"."due" AS "o_due" FROM "order" "o"';

describe("an app's statement", () => {
  it.each([
    SELECT,
    'SELECT COUNT(1) AS "cnt" FROM "order" "o"',
    `${SELECT} WHERE (("o"."id" = $1)) LIMIT 1`,
    `${SELECT} WHERE "o"."id" IN ($1, $2) AND "o"."due" BETWEEN $3 AND $4 ORDER BY "o_id" ASC`,
    `${SELECT} WHERE NOT("o"."id" <= $1) OR "o"."id" = ANY($2) FOR UPDATE`,
  ])('may be prepared: %s', (text) => expect(isPreparable(text)).toBe(true));

  it.each([
    'UPDATE "order" SET "due" = $1',
    `WITH gone AS (DELETE FROM "order" RETURNING id) SELECT 1`,
    `${SELECT} WHERE "o"."note" = $1`,
    `${SELECT} WHERE "o"."id" = $1 OR "o"."note" = $1`,
    `${SELECT} WHERE "o"."id" = $1 + "o"."rank"`,
    `${SELECT} WHERE "o"."rank" + "o"."id" = $1`,
    `${SELECT} WHERE "o"."id" = $1::int`,
    `${SELECT} WHERE "o"."due" < 'now'`,
    `${SELECT} WHERE "o"."id" > $1 ORDER BY "o_due" ASC LIMIT 10`,
    `${SELECT} WHERE EXISTS (SELECT 1 FROM "line" "o" WHERE "o"."id" = $1)`,
    `${SELECT} UNION ${SELECT} WHERE "o"."id" = $1`,
    `${SELECT} LIMIT $1`,
    `${SELECT}; ${SELECT}`,
    'SELECT "o"."id"::text AS "id" FROM "order" "o" WHERE "o"."id" = $1',
    'SELECT coalesce(0.5, "o"."id", 1) AS "id" FROM "order" "o" WHERE "o"."id" = $1',
    'SELECT ARRAY["o"."a", "o"."id", "o"."b"] AS "ids" FROM "order" "o" WHERE "o"."id" = $1',
    'SELECT "o"."a", "o"."tags"[1] FROM "order" "o" WHERE "o"."tags" = $1',
    'SELECT "o"."a", "o"."id"(1) FROM "order" "o" WHERE "o"."id" = $1',
    'SELECT "o"."a" FROM "order" "o" WHERE "o"."id" = $1 GROUP BY "o"."a", "o"."id", "o"."b"',
    'SELECT "o"."id" AS "id" INTO "copy" FROM "order" "o" WHERE "o"."id" = $1',
    'SELECT /* , "o"."id" AS "id" */ 1 FROM "order" "o" WHERE "o"."id" = $1',
  ])('is not prepared: %s', (text) => expect(isPreparable(text)).toBe(false));
});

describe("a connection's prepared statements", () => {
  function withPlaces(max: number) {
    const statements = new PreparedStatements(max, preparableTexts(), 1);
    statements.bind({});
    return statements;
  }

  it('count a long statement several times, and evict none for a new one', () => {
    const statements = withPlaces(3);
    const long = statements.ofApp(`SELECT 1${', 1'.repeat(1_000)}`);
    expect([statements.ofApp('SELECT 2'), statements.ofApp('SELECT 3')]).toEqual([
      expect.anything(),
      undefined,
    ]);
    expect(statements.ofApp(`SELECT 1${', 1'.repeat(1_000)}`)).toBe(long);
    expect(long?.places).toBe(2);
  });

  it('leave a statement out after a run far slower than those planned for their values', () => {
    const statements = withPlaces(3);
    for (const ms of [1, 400, 1, 1, 1, 900]) statements.ofApp(SELECT)?.ran(ms);
    expect(statements.ofApp(SELECT)).toBeDefined();
    statements.ofApp(SELECT)?.ran(2_000);
    expect(statements.ofApp(SELECT)).toBeUndefined();
  });
});
