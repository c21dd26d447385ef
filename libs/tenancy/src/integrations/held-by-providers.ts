import { types } from 'node:util';
import type { ModulesContainer } from '@nestjs/core';
import { instancesOf } from '../module/discovery';

/** Every provider and controller, and what each keeps in a field. Accessors are never read. */
export function heldByProviders(modules: ModulesContainer): Set<unknown> {
  const fieldsOf = (instance: object) =>
    Object.values(Object.getOwnPropertyDescriptors(instance)).map(({ value }): unknown => value);
  // A proxy may stand for something of a request, and throw outside one.
  const isPlain = (value: unknown) => !types.isProxy(value);
  const instances = instancesOf(modules).filter(isPlain);
  return new Set([...instances, ...instances.flatMap(fieldsOf).filter(isPlain)]);
}
