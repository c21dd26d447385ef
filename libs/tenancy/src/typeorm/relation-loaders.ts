// Gives each pinned data source its own relation loaders. TypeORM makes one pair for a DataSource,
// which would load relations from whichever tenant is current.

import type { DataSource } from 'typeorm';
import { currentContext } from '../context/context';
import { EntityOrigin } from '../context/entity-origin';
import { refuseForeign } from './entity-ownership';
import type { Pinnable } from './pinnable';
import type { RoutedQueryRunner } from './routed-query-runner';

type RelationLoader = DataSource['relationLoader'];
type LoaderClass<Loader> = new (dataSource: Pinnable) => Loader;

/** A loader that reads a relation from the tenant that its entity came from, and for no other. */
function guardedLoader(Loader: LoaderClass<RelationLoader>, dataSource: Pinnable): RelationLoader {
  const loader = new Loader(dataSource);
  // This is not async: TypeORM would keep a rejection on the entity, and leave it unhandled too.
  loader.load = (relation, entities, runner, ...rest) => {
    const all = [entities].flat();
    const tenant = dataSource.snapshot ?? currentContext()?.snapshot;
    // A call with a builder is part of a find, which has its own tenant already.
    if (tenant && !rest[0]) {
      const action = `Following ${relation.propertyName}`;
      for (const entity of all) refuseForeign(entity, relation.entityMetadata.name, action, tenant);
    }
    const origin = all[0] && (EntityOrigin.of(all[0]) as Pinnable | undefined);
    const { pinned: ofRunner, role = dataSource.role } = (runner ??
      {}) as Partial<RoutedQueryRunner>;
    const from = (origin ?? (ofRunner as Pinnable | undefined) ?? dataSource).inRole(role);
    return new Loader(from).load(relation, entities, runner, ...rest);
  };
  return loader;
}

/** Defines a property of which each derived data source gets its own value, at its first use. */
function definePerDataSource(
  base: Pinnable,
  key: string,
  make: (dataSource: Pinnable) => object,
): void {
  const made = new WeakMap<Pinnable, object>();
  Object.defineProperty(base, key, {
    get(this: Pinnable) {
      if (!made.has(this)) made.set(this, make(this));
      return made.get(this);
    },
    set(this: Pinnable, value: object) {
      made.set(this, value);
    },
  });
}

export function defineOwnLoaders(base: Pinnable): void {
  const Loader = base.relationLoader.constructor as LoaderClass<RelationLoader>;
  const IdLoader = base.relationIdLoader.constructor as LoaderClass<object>;
  definePerDataSource(base, 'relationLoader', (dataSource) => guardedLoader(Loader, dataSource));
  definePerDataSource(base, 'relationIdLoader', (dataSource) => new IdLoader(dataSource));
}
