// Has query builders refuse another tenant's entities. A builder notes the entities in its
// conditions, and checks them when its statement is made: only then is its tenant certain.

import {
  type FindManyOptions,
  type ObjectLiteral,
  type QueryBuilder,
  RelationQueryBuilder,
  type TreeRepository,
} from 'typeorm';
import { entitiesIn, refuseAnyForeign } from './entity-ownership';
import type { Pinnable } from './pinnable';

/** The noted entities are kept among the parameters, which TypeORM passes on to each copy. */
const NOTED = Symbol('tenancy.entities');
const GUARDED = Symbol('tenancy.guardedBuilder');

type Builder = QueryBuilder<ObjectLiteral>;
type Method = (this: Builder, ...args: unknown[]) => unknown;
type Noting = ObjectLiteral & { [NOTED]?: readonly object[] };

/** The protected members that the checks read. */
interface Internals {
  parentQueryBuilder?: Builder;
  queryRunner?: { pinned?: Pinnable };
}

function note(builder: Builder, value: unknown): void {
  if (typeof value !== 'object') return;
  const entities = entitiesIn(value);
  if (entities.length === 0) return;
  let each: Builder | undefined = builder;
  for (; each; each = (each as unknown as Internals).parentQueryBuilder) {
    const parameters: Noting = each.expressionMap.parameters;
    parameters[NOTED] = [...(parameters[NOTED] ?? []), ...entities];
  }
}

function check(builder: Builder, entities: readonly object[]): void {
  const { queryRunner } = builder as unknown as Internals;
  refuseAnyForeign(queryRunner?.pinned ?? (builder.connection as Pinnable), entities, 'A query');
}

/** The rows that an insert or update writes, and the entities that their join columns point at. */
function writtenBy({ expressionMap: { valuesSet, mainAlias } }: Builder): object[] {
  const relations = mainAlias?.hasMetadata ? mainAlias.metadata.relationsWithJoinColumns : [];
  return [valuesSet]
    .flat()
    .flatMap((row): unknown[] =>
      row ? [row, ...relations.map((to): unknown => to.getEntityValue(row))] : [],
    )
    .filter((each): each is object => typeof each === 'object' && each !== null);
}

/** By method, what is done around TypeORM's own. */
const AROUND: Record<string, (original: Method) => Method> = {
  // Every `where()` and `whereInIds()` passes one of these two.
  getWhereCondition: notingFirstArgument,
  getWhereInIdsCondition: notingFirstArgument,
  whereEntity: notingFirstArgument,
  setFindOptions: (original) =>
    function (options) {
      note(this, (options as FindManyOptions | undefined)?.where);
      return original.call(this, options);
    },
  setParameter: (original) =>
    function (key, value) {
      note(this, value);
      return original.call(this, key, value);
    },
  getParameters: (original) =>
    function () {
      if (this.expressionMap.valuesSet) check(this, writtenBy(this));
      const parameters = original.call(this) as Noting;
      if (!parameters[NOTED]) return parameters;
      check(this, parameters[NOTED]);
      return Object.fromEntries(Object.entries(parameters));
    },
  // No other code is in the transaction that `useTransaction()` opens on the builder's own runner.
  obtainQueryRunner: (original) =>
    function () {
      const runner = original.call(this) as { isForOneCall: boolean };
      if (!(this as unknown as Internals).queryRunner) runner.isForOneCall = true;
      return runner;
    },
  // Each of these may give a builder of another class.
  select: guardingResult,
  insert: guardingResult,
  update: guardingResult,
  delete: guardingResult,
  softDelete: guardingResult,
  restore: guardingResult,
  relation: guardingResult,
};

/** A relation builder has no statement of its own. It hands only ids to other builders. */
const AROUND_RELATION = Object.fromEntries(
  ['set', 'add', 'remove', 'addAndRemove', 'loadMany'].map((name) => [name, checkingArguments]),
);

function notingFirstArgument(original: Method): Method {
  return function (value) {
    note(this, value);
    return original.call(this, value);
  };
}

function guardingResult(original: Method): Method {
  return function (...args) {
    return guardBuilder(original.apply(this, args) as Builder);
  };
}

function checkingArguments(original: Method): Method {
  return async function (...args) {
    check(this, entitiesIn([this.expressionMap.of, args]));
    return await original.apply(this, args);
  };
}

const guardedClasses = new WeakMap<object, object>();

/** A subclass of one of TypeORM's builders, with the checks. It has no fields. */
export function guardedClass<Class extends { name: string; prototype: object }>(
  Base: Class,
): Class {
  const known = guardedClasses.get(Base);
  if (known) return known as Class;
  class Guarded extends (Base as unknown as new () => object) {}
  const isRelation = Object.is(Base, RelationQueryBuilder);
  for (const [name, around] of Object.entries({ ...AROUND, ...(isRelation && AROUND_RELATION) })) {
    const original = Reflect.get(Base.prototype, name) as Method | undefined;
    if (!original) continue;
    const method = { value: around(original), writable: true, configurable: true };
    Object.defineProperty(Guarded.prototype, name, method);
  }
  Object.defineProperty(Guarded.prototype, GUARDED, { value: true });
  Object.defineProperty(Guarded, 'name', { value: Base.name });
  guardedClasses.set(Base, Guarded);
  return Guarded as unknown as Class;
}

export function guardBuilder<Any extends object>(builder: Any): Any {
  if (GUARDED in builder) return builder;
  return Object.setPrototypeOf(
    builder,
    guardedClass(builder.constructor).prototype as object,
  ) as Any;
}

/** Every search from a node passes one of these, which give the builder only the node's id. */
const FROM_NODE = ['createDescendantsQueryBuilder', 'createAncestorsQueryBuilder'] as const;

type Tree = TreeRepository<ObjectLiteral>;

/** Puts the checks on a tree repository, or on the prototype of the app's subclass. */
export function guardTree<Target extends object>(target: Target): Target {
  if (GUARDED in target) return target;
  const tree = target as unknown as Tree;
  const define = (key: PropertyKey, value: unknown) =>
    Object.defineProperty(target, key, { value, writable: true, configurable: true });
  for (const name of FROM_NODE) {
    const original = Reflect.get(tree, name);
    define(name, function (this: Tree, ...args: Parameters<typeof original>) {
      const builder = original.apply(this, args);
      note(builder, args[2]);
      return builder;
    });
  }
  const extend = Reflect.get(tree, 'extend') as (this: Tree, custom: object) => Tree;
  define('extend', function (this: Tree, custom: object) {
    return guardTree(extend.call(this, custom));
  });
  return define(GUARDED, true);
}
