// `@OnOutbox`, and the search for the methods that have it.

import type { ModulesContainer } from '@nestjs/core';
import { describeMethod } from '../../context/decorator-options';
import { methodsOf } from '../../context/method-wrapper';
import { wrappersOf } from '../../module/discovery';
import { HAS_OUTBOX_HANDLER } from '../../provisioning/outbox-hooks';
import { type OutboxMessage, refusal, storedTopic } from './message-format';

const TOPICS = Symbol('tenancy.outboxTopics');

export type Handler = (payload: unknown, message: OutboxMessage) => unknown;

/**
 * Calls the method for each message on a topic: after its commit, as its tenant, and at least once.
 * The message is done when the method's promise or Observable is, and is tried again if that fails.
 *
 * @example
 * ```ts
 * @OnOutbox('order.placed')
 * forward(payload: { id: number }) {
 *   return this.client.emit('order.placed', payload);
 * }
 * ```
 */
export function OnOutbox(
  topic: string,
): <T extends (payload: never, message: OutboxMessage) => unknown>(
  target: object,
  key: string | symbol,
  descriptor: TypedPropertyDescriptor<T>,
) => void {
  const stored = storedTopic(topic, '@OnOutbox()');
  return (target, key, descriptor) => {
    if (typeof descriptor?.value !== 'function' || typeof target === 'function')
      throw refusal('@OnOutbox()', `${String(key)} must be a method, and not a static one`);
    const earlier = (Reflect.getOwnMetadata(TOPICS, target, key) ?? []) as string[];
    Reflect.defineMetadata(TOPICS, [...new Set([...earlier, stored])], target, key);
    Reflect.defineMetadata(HAS_OUTBOX_HANDLER, true, target);
  };
}

/** The handlers of an app's providers and controllers, by stored topic. */
export function handlersIn(modules: ModulesContainer): Map<string, Handler[]> {
  const handlers = new Map<string, Handler[]>();
  const seen = new Set<unknown>();
  for (const wrapper of wrappersOf(modules)) {
    const instance: unknown = wrapper.instance;
    if (typeof instance !== 'object' || instance === null || seen.has(instance)) continue;
    seen.add(instance);
    const prototype = Object.getPrototypeOf(instance) as object | null;
    for (const key of prototype ? methodsOf(prototype).keys() : []) {
      const topics = (Reflect.getMetadata(TOPICS, prototype as object, key) ?? []) as string[];
      if (topics.length > 0 && (wrapper.isTransient || !wrapper.isDependencyTreeStatic())) {
        throw refusal(
          '@OnOutbox()',
          `${describeMethod(prototype as object, key)} is not on a singleton. Give its class, and all that it injects, the default scope`,
        );
      }
      const handler: Handler = (...args) =>
        Reflect.apply(Reflect.get(instance, key) as Handler, instance, args);
      for (const topic of topics) handlers.set(topic, [...(handlers.get(topic) ?? []), handler]);
    }
  }
  return handlers;
}
