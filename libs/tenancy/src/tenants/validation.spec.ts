import { IsDefined, IsOptional, IsPositive, IsString } from 'class-validator';
import { Nested, NestedList, NestedMap, problemsOf } from './validation';

class Leaf {
  @IsOptional() @IsPositive() weight?: number;
  @IsOptional() @IsString({ each: true }) tags?: string[];
}

class Root {
  @IsDefined() @Nested(Leaf) one?: Leaf;
  @NestedList(Leaf) list?: Leaf[];
  @NestedMap(Leaf, { strict: false }) map?: Record<string, Leaf>;
}

describe('problemsOf', () => {
  it.each([
    [{ one: {}, map: { a: { foreign: 1 } } }, []],
    [null, ['root must be an object']],
    [{}, ['root.one should not be null or undefined']],
    [{ one: [] }, ['root.one must be an object']],
    [{ one: {}, list: {}, map: [] }, ['root.list must be an array', 'root.map must be an object']],
    [{ one: {}, list: [{}, { weight: 0 }] }, ['root.list[1].weight must be a positive number']],
    [{ one: {}, map: { a: { tags: [1] } } }, ['each value in root.map.a.tags must be a string']],
    [{ one: { Wieght: 1 } }, ['root.one.Wieght is not a known key; did you mean "weight"?']],
    [
      { one: { 'pw=hunter2': 1 } },
      ['root.one["pw..."] is not a known key; use one of: weight, tags'],
    ],
  ])('finds in %j: %j', (value, problems) => {
    expect(problemsOf(Root, value, 'root')).toEqual(problems);
  });

  it('lets unknown keys pass when it is not strict', () => {
    expect(problemsOf(Root, { one: {}, foreign: 1 }, '', { strict: false })).toEqual([]);
  });

  it('is not switched off by __proto__ or constructor', () => {
    const value: unknown = JSON.parse(
      '{"__proto__": {"one": {}}, "constructor": 1, "map": {"__proto__": {}}}',
    );
    expect(problemsOf(Root, value, '', { strict: false })).toEqual([
      'one should not be null or undefined',
      'map.__proto__ is a reserved name; choose another',
    ]);
  });

  it('stops at 50 problems', () => {
    expect(problemsOf(Root, { one: {}, list: Array(1e6).fill(1) }, '')).toHaveLength(50);
  });
});
