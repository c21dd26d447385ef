// The providers that give `forRootAsync` its options. They also take the options of
// `TypeOrmModule.forRootAsync()`, and warn of those that have no effect here.

import { Logger, type Provider } from '@nestjs/common';
import type { TypeOrmModuleAsyncOptions, TypeOrmOptionsFactory } from '@nestjs/typeorm';
import { DEFAULT_SOURCE } from '../context/context';
import { TenancyError } from '../errors';
import {
  TENANCY_OPTIONS,
  type TenancyAsyncOptions,
  type TenancyOptionsFactory,
} from './tenancy-options';

type OnlyOfTypeOrm = Pick<TypeOrmModuleAsyncOptions, 'name' | 'dataSourceFactory'>;

const NAMING =
  'One TenancyModule has all data sources: name each by its key in dataSources, and list those keys in dataSourceNames.';

function invalid(problem: string): TenancyError {
  return new TenancyError('OPTIONS_INVALID', `TenancyModule.forRootAsync() ${problem}`);
}

function warnOfIgnored({ name = DEFAULT_SOURCE, dataSourceFactory }: OnlyOfTypeOrm): void {
  const warn = (option: string, advice: string) =>
    new Logger('Tenancy').warn(
      `The option ${option} of TenancyModule.forRootAsync() has no effect. ${advice}`,
    );
  if (name !== DEFAULT_SOURCE) warn('name', NAMING);
  if (dataSourceFactory) {
    warn(
      'dataSourceFactory',
      'The library makes the DataSource itself. Inject it where you need it, and remove the factory.',
    );
  }
}

/** A class that was written for `TypeOrmModule` gives the options of the default data source. */
async function optionsFrom(
  factory: Partial<TenancyOptionsFactory & TypeOrmOptionsFactory>,
  { name = DEFAULT_SOURCE }: OnlyOfTypeOrm,
): Promise<unknown> {
  if (factory.createTenancyOptions) return factory.createTenancyOptions();
  if (!factory.createTypeOrmOptions) {
    throw invalid(
      `was given ${factory.constructor.name}, which has no options. Give it a method createTenancyOptions().`,
    );
  }
  // Taken for the default, a named data source would get the statements of another.
  if (name !== DEFAULT_SOURCE) throw invalid(`does not take a name. ${NAMING}`);
  return { dataSources: { [DEFAULT_SOURCE]: await factory.createTypeOrmOptions() } };
}

export function asyncOptionsProviders<User>(
  options: TenancyAsyncOptions<User> & OnlyOfTypeOrm,
): Provider[] {
  const { useFactory, inject, useClass, useExisting = useClass, extraProviders = [] } = options;
  if (!useFactory && !useExisting) throw invalid('needs useFactory, useClass or useExisting.');
  // The warnings wait for the factory, since the app has no logger while its modules are defined.
  const create = async (...injected: never[]): Promise<unknown> => {
    const created = await (useFactory
      ? useFactory(...injected)
      : optionsFrom(injected[0] as unknown as object, options));
    warnOfIgnored(options);
    return created;
  };
  return [
    ...extraProviders,
    ...(useClass && !useFactory ? [useClass] : []),
    {
      provide: TENANCY_OPTIONS,
      useFactory: create,
      inject: useFactory || !useExisting ? inject : [useExisting],
    },
  ];
}
