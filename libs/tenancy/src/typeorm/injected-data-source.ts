// The singleton `DataSource` that Nest injects. It stands for the `RoutedDataSource` that the
// context names, so that `@UseDataSource` can move a repository with nothing injected again.

import type { DataSource } from 'typeorm';
import type { RoutedDataSource } from './routed-data-source';
import { refuseOtherTransactions } from './typeorm-transactional';

/** The properties that differ between the `RoutedDataSource`s of two data sources. */
const OF_SOURCE = [
  'source',
  'options',
  'driver',
  'logger',
  'namingStrategy',
  'metadataTableName',
  'migrations',
  'subscribers',
  'entityMetadatas',
  'entityMetadatasMap',
  'relationLoader',
  'relationIdLoader',
] as const;

/** A `DataSource` whose metadata and driver are, at each moment, those of `current()`. */
export function followSource(first: RoutedDataSource, current: () => RoutedDataSource): DataSource {
  refuseOtherTransactions(first.source.name);
  const injected = Object.create(first) as RoutedDataSource;
  for (const key of OF_SOURCE) {
    Object.defineProperty(injected, key, {
      get: () => current()[key],
      set: (value: unknown) => void Reflect.set(current(), key, value),
      configurable: true,
    });
  }
  return Object.defineProperties(injected, {
    queryResultCache: { get: () => current().queryResultCache },
    // Configurable, so that typeorm-transactional gets as far as its refusal.
    manager: { value: injected.createEntityManager(), configurable: true },
  });
}
