import type { DataSource } from 'typeorm';
import type { RoutedDataSource } from './routed-data-source';

/** All that differs between two sources' DataSources. */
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

/** One singleton DataSource that is, at each moment, that of the current source. */
export function followSource(first: RoutedDataSource, current: () => RoutedDataSource): DataSource {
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
    manager: { value: injected.createEntityManager() },
  });
}
