// Reads the app's classes, instances and entities out of Nest's module container.

import type { ModulesContainer } from '@nestjs/core';
import { getDataSourceToken, TypeOrmModule } from '@nestjs/typeorm';
import { declaredOptions, describeMethod, lineageOf } from '../context/decorator-options';
import type { OncePlan } from '../context/for-each-options';
import { methodsOf, resolveMethod, wrapClass } from '../context/method-wrapper';

export function wrappersOf(modules: ModulesContainer) {
  return [...modules.values()].flatMap(({ providers, controllers, injectables }) => [
    ...providers.values(),
    ...controllers.values(),
    ...injectables.values(),
  ]);
}

/** The prototypes of the app's classes, known before any is instantiated. */
export function classesOf(modules: ModulesContainer): object[] {
  return wrappersOf(modules).flatMap(({ metatype, inject }) =>
    !inject && metatype?.prototype ? [metatype.prototype as object] : [],
  );
}

export function prototypeOf(instance: object): object {
  return (Object.getPrototypeOf(instance) ?? Object.prototype) as object;
}

export function instancesOf(modules: ModulesContainer): object[] {
  return wrappersOf(modules).flatMap(({ instance }): object[] =>
    typeof instance === 'object' && instance !== null ? [instance] : [],
  );
}

/**
 * Wraps the methods that a subclass adds to a decorated parent, and has each data source that a
 * decorator names checked.
 */
export function prepareClass(
  prototype: object,
  checkSource: (name: string, asker: string) => void,
): void {
  wrapClass(prototype);
  for (const ancestor of lineageOf(prototype)) {
    for (const key of [undefined, ...methodsOf(ancestor).keys()]) {
      const source = declaredOptions(ancestor, key)?.source;
      if (typeof source === 'string') checkSource(source, describeMethod(ancestor, key));
    }
  }
}

/** The `@ForEachTenant()` methods of a class that are to run once across instances. */
export function onceMethodsOf(prototype: object): { caller: string; once: OncePlan }[] {
  return [...methodsOf(prototype).keys()].flatMap((key) => {
    const declares = (ancestor: object) =>
      declaredOptions(ancestor, key)?.forEachTenant ?? declaredOptions(ancestor)?.forEachTenant;
    if (!lineageOf(prototype).some(declares)) return [];
    const { caller, decoratorOptions } = resolveMethod(prototype, key);
    const once = decoratorOptions.forEachTenant?.once;
    return once ? [{ caller, once }] : [];
  });
}

/**
 * The entities of this app's `TypeOrmModule.forFeature()` calls. @nestjs/typeorm keeps its own list
 * private and process-wide, so each repository's factory is asked which entity it wants.
 */
export function featureEntities(modules: ModulesContainer, source: string): unknown[] {
  const token = getDataSourceToken(source);
  const probe = { options: {}, entityMetadatas: [], getRepository: (entity: unknown) => entity };
  return [...modules.values()]
    .filter(({ metatype }) => metatype === TypeOrmModule)
    .flatMap(({ providers }) => [...providers.values()])
    .filter(({ inject }) => inject?.[0] === token)
    .map(({ metatype }) => (metatype as (dataSource: unknown) => unknown)(probe));
}
