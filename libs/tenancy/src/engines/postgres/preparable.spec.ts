import { lookUpIn, preparableTexts } from './preparable';
import { PreparedStatements } from './prepared-statements';

const SELECT = 'SELECT "o"."id" AS "o_id", "o"."due" AS "o_due" FROM "order" "o"';
const BY_ID = `${SELECT} WHERE (("o"."id" = $1)) LIMIT 1`;

describe("an app's statement", () => {
  it.each([
    [BY_ID, '["id"]'],
    [`${SELECT} WHERE "o"."id" IN ($1)`, '["id"]'],
    [`${SELECT} WHERE ( (("o"."id" = $1)) ) AND ( "o"."gone" IS NULL ) LIMIT 1`, '["id"]'],
    [`${SELECT} WHERE (("o"."id" = $1) AND ("o"."due" = $2)) FOR UPDATE`, '["id","due"]'],
  ])('has the form of a look-up: %s', (text, columns) => {
    expect(lookUpIn(text)?.question.values).toEqual(['"order"', columns]);
  });

  it.each([
    SELECT,
    'UPDATE "order" SET "due" = $1',
    `${SELECT} WHERE "o"."gone" IS NULL`,
    `${SELECT} WHERE "o"."note" = $1`,
    `${SELECT} WHERE "o"."id" = $1 OR "o"."due" = $2`,
    `${SELECT} WHERE "o"."id" = $1 + "o"."rank"`,
    `${SELECT} WHERE "o"."id" = $1::int`,
    `${SELECT} WHERE "o"."id" = $1 AND "o"."due" < 'now'`,
    `${SELECT} WHERE "o"."id" > $1`,
    `${SELECT} LEFT JOIN "line" "l" ON "l"."order" = "o"."id" WHERE "o"."id" = $1`,
    `${SELECT} UNION ${BY_ID}`,
    `${BY_ID}; ${BY_ID}`,
    'SELECT "o"."id"::text AS "id" FROM "order" "o" WHERE "o"."id" = $1',
    'SELECT "o"."id" AS "id" INTO "copy" FROM "order" "o" WHERE "o"."id" = $1',
    'SELECT /* , "o"."id" AS "id" */ 1 FROM "order" "o" WHERE "o"."id" = $1',
  ])('is not prepared: %s', (text) => expect(lookUpIn(text)).toBeUndefined());
});

describe("a connection's prepared statements", () => {
  function withPlaces(max: number) {
    const statements = new PreparedStatements(max, preparableTexts(), 1);
    statements.bind({});
    return statements;
  }

  it('count a long statement several times, and evict none for a new one', () => {
    const statements = withPlaces(3);
    const text = BY_ID.replace(' FROM', `${', "o"."due"'.repeat(200)} FROM`);
    const long = statements.ofApp(text);
    expect([statements.ofApp(BY_ID), statements.ofApp(`${BY_ID}0`)]).toEqual([
      expect.anything(),
      undefined,
    ]);
    expect(statements.ofApp(text)).toBe(long);
    expect(long?.places).toBe(2);
  });

  it.each([true, false])('go on past five runs only for a confirmed key: %s', (isKey) => {
    const statements = withPlaces(3);
    const questions = [1, 2, 3, 4, 5].map(() => statements.ofApp(BY_ID)?.question);
    expect(questions.map(Boolean)).toEqual([false, false, false, false, true]);
    if (isKey) questions[4]?.onRow?.(['large']);
    expect(statements.ofApp(BY_ID) !== undefined).toBe(isKey);
  });
});
