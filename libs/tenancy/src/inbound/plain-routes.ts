// Finds the plain routes of an app: those on which none of its code runs between the guards and the
// handler. Nest's metadata says what does: interceptors, pipes, custom parameter decorators and
// `@Header()`.

import { types } from 'node:util';
import {
  DefaultValuePipe,
  HttpStatus,
  ParseBoolPipe,
  ParseEnumPipe,
  ParseFloatPipe,
  ParseIntPipe,
  ParseUUIDPipe,
  RequestMethod,
  ValidationPipe,
} from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { handlerKindOf } from '../context/handler-results';
import { isWrapper, methodsOf } from '../context/method-wrapper';

export const INTERCEPTORS = '__interceptors__';
const PIPES = '__pipes__';
const PARAMETERS = '__routeArguments__';
const HEADERS = '__headers__';
const HTTP_CODE = '__httpCode__';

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

/** The status that Nest gives a response once the guards have passed. */
export function statusOf(handler: object): number {
  const isPost = Reflect.getMetadata('method', handler) === RequestMethod.POST;
  const declared = Reflect.getMetadata(HTTP_CODE, handler) as number | undefined;
  return declared ?? (isPost ? HttpStatus.CREATED : HttpStatus.OK);
}

function controllersOf(modules: ModulesContainer) {
  return [...modules.values()].flatMap(({ controllers }) => [...controllers.values()]);
}

/**
 * Whether each controller is an ordinary object with only HTTP handlers. Of a proxy or a replaced
 * method, Nest may read other metadata than this file does. A hybrid app may build its message handlers
 * at the same moment as its routes.
 */
export function hasOrdinaryControllers(modules: ModulesContainer): boolean {
  return controllersOf(modules).every(({ instance, metatype }) => {
    const prototype = Object.getPrototypeOf(instance ?? {}) as object;
    if (prototype !== metatype?.prototype || types.isProxy(instance)) return false;
    return [...methodsOf(prototype)].every(
      ([key, method]) =>
        Reflect.get(instance, key) === method && handlerKindOf(method) !== 'message',
    );
  });
}

export function routesOf(modules: ModulesContainer, globalPipes: readonly object[]): Route[] {
  return controllersOf(modules).flatMap((wrapper) => {
    const controller = wrapper.instance.constructor;
    const prototype = controller.prototype as object;
    return [...methodsOf(prototype)].flatMap(([key, handler]) => {
      if (!Reflect.hasMetadata('path', handler)) return [];
      const pipes = [...globalPipes, ...listed(PIPES, controller), ...listed(PIPES, handler)];
      const declared = (Reflect.getMetadata('design:paramtypes', prototype, key) ??
        []) as unknown[];
      const parameters = Object.values(
        (Reflect.getMetadata(PARAMETERS, controller, key) ?? {}) as Record<string, Parameter>,
      );
      const preparesArguments = parameters.some(
        ({ index, factory, schema, pipes: own = [] }) =>
          factory ?? schema ?? [...pipes, ...own].some((pipe) => callsApp(pipe, declared[index])),
      );
      const isPlain =
        wrapper.isDependencyTreeStatic() &&
        isWrapper(handler) &&
        handlerKindOf(handler) === 'request' &&
        !Reflect.hasMetadata(HEADERS, handler) &&
        !preparesArguments;
      return { controller, handler, isPlain };
    });
  });
}
