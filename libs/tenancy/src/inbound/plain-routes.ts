// Finds the plain routes of an app: those on which none of its code runs between the guards and the
// handler. Nest's metadata says what does: interceptors, pipes, and custom parameter decorators.

import {
  DefaultValuePipe,
  ParseBoolPipe,
  ParseEnumPipe,
  ParseFloatPipe,
  ParseIntPipe,
  ParseUUIDPipe,
  ValidationPipe,
} from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { handlerKindOf } from '../context/handler-results';
import { isWrapper, methodsOf } from '../context/method-wrapper';

export const INTERCEPTORS = '__interceptors__';
const PIPES = '__pipes__';
const PARAMETERS = '__routeArguments__';

const PARSERS: unknown[] = [
  DefaultValuePipe,
  ParseBoolPipe,
  ParseEnumPipe,
  ParseFloatPipe,
  ParseIntPipe,
  ParseUUIDPipe,
];
const PRIMITIVES: unknown[] = [String, Number, Boolean];

export interface Route {
  readonly controller: object;
  /** The function that Nest calls, and reads the route's guards and interceptors from. */
  readonly handler: object;
  /** Whether it is plain, apart from its interceptors. */
  readonly isPlain: boolean;
}

interface Parameter {
  index: number;
  factory?: unknown;
  schema?: unknown;
  pipes?: object[];
}

export function listed(key: string, target: object): object[] {
  return (Reflect.getMetadata(key, target) ?? []) as object[];
}

/** Whether a pipe may call the app's code for a parameter of this type, as a validator of a class is. */
function callsApp(pipe: object, type: unknown): boolean {
  const kind: unknown = typeof pipe === 'function' ? pipe : pipe.constructor;
  if (kind !== ValidationPipe) return !PARSERS.includes(kind);
  return !PRIMITIVES.includes(Reflect.get(pipe, 'expectedType') ?? type);
}

export function routesOf(modules: ModulesContainer, globalPipes: readonly object[]): Route[] {
  const wrappers = [...modules.values()].flatMap(({ controllers }) => [...controllers.values()]);
  return wrappers.flatMap((wrapper) => {
    const instance = wrapper.instance as Record<string | symbol, object>;
    const controller = instance.constructor;
    const prototype = Object.getPrototypeOf(instance) as object;
    return [...methodsOf(prototype)].flatMap(([key, method]) => {
      if (!Reflect.hasMetadata('path', method)) return [];
      const handler = instance[key] ?? method;
      const pipes = [...globalPipes, ...listed(PIPES, controller), ...listed(PIPES, handler)];
      const types = (Reflect.getMetadata('design:paramtypes', prototype, key) ?? []) as unknown[];
      const parameters = Object.values(
        (Reflect.getMetadata(PARAMETERS, controller, key) ?? {}) as Record<string, Parameter>,
      );
      const preparesArguments = parameters.some(
        ({ index, factory, schema, pipes: own = [] }) =>
          factory ?? schema ?? [...pipes, ...own].some((pipe) => callsApp(pipe, types[index])),
      );
      const isPlain =
        wrapper.isDependencyTreeStatic() &&
        isWrapper(handler) &&
        handlerKindOf(handler) === 'request' &&
        !preparesArguments;
      return { controller, handler, isPlain };
    });
  });
}
