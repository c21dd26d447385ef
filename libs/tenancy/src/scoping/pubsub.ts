// Keeps what a tenant publishes on a GraphQL PubSub from other tenants. What is published with no
// tenant reaches all. In memory, each delivery is checked. On a broker, each tenant has its own topics.

import { Logger } from '@nestjs/common';
import {
  bindToContext,
  currentContext,
  runInContext,
  withoutTransaction,
} from '../context/context';
import { lineageOf } from '../context/decorator-options';
import { loadOptional } from '../engines/load-driver';
import { TenancyError } from '../errors';
import { audienceOf, CHANNEL_MARK, channelPrefix } from './key-prefix';
import { applyScoping, around, isScoped, type Scoping } from './scoping';

const SHARED_IDS = Symbol('tenancy.sharedSubscriptions');
const ITERATORS = ['asyncIterableIterator', 'asyncIterator'];

type Listener = (...args: unknown[]) => unknown;

interface Engine {
  /** For each subscription to a tenant's topic, the one to the topic that all share. */
  [SHARED_IDS]?: Map<unknown, unknown>;
  triggerTransform?: (topic: unknown, options: unknown) => unknown;
  unsubscribe(id: unknown): unknown;
}

/** Has a tenant's listener run as that tenant, whoever publishes. */
function asSubscriber(listener: Listener): Listener {
  const context = currentContext();
  return bindToContext(context && withoutTransaction(context), listener);
}

function checkDeliveries(engine: Engine): void {
  around(engine, 'subscribe', (proceed, topic, listener: Listener, ...rest: unknown[]) => {
    const context = currentContext();
    const own = audienceOf(context);
    // The app's own listener for all tenants runs as the one that publishes.
    if (!own && !context?.requestState.authorizer) return proceed(topic, listener, ...rest);
    const deliver = asSubscriber(listener);
    const checked: Listener = (...args) =>
      (audienceOf(currentContext()) ?? own) === own ? deliver(...args) : undefined;
    return proceed(topic, checked, ...rest);
  });
}

/** Throws for a name or pattern that could match the topics of any tenant. */
function refuseMarked(topic: unknown): void {
  const [head = '', pattern] = String(topic).split(/[*?[#+>\\]/, 2);
  const couldMatch = pattern !== undefined && CHANNEL_MARK.startsWith(head);
  if (!couldMatch && !head.startsWith(CHANNEL_MARK)) return;
  throw new TenancyError(
    'TENANT_LOCKED',
    `The topic ${JSON.stringify(topic)} could match other tenants' topics. Start it with a word of your own.`,
  );
}

/** Subscribes to a tenant's topic. The prefix goes before what `triggerTransform` gives. */
function withPrefix(engine: Engine, prefix: string, subscribe: (prefix: string) => unknown) {
  const { triggerTransform } = engine;
  if (!triggerTransform) return subscribe(prefix);
  engine.triggerTransform = (...args) => prefix + String(triggerTransform.apply(engine, args));
  try {
    return subscribe('');
  } finally {
    engine.triggerTransform = triggerTransform;
  }
}

function prefixTopics(target: Engine): void {
  around(target, 'publish', (proceed, topic, ...rest: unknown[]) => {
    const prefix = audienceOf(currentContext());
    return proceed(prefix ? prefix + String(topic) : topic, ...rest);
  });
  around(
    target,
    'subscribe',
    async function (this: Engine, proceed, topic, listener: Listener, options?: unknown) {
      const context = currentContext();
      const deliver = asSubscriber(listener);
      if (context?.snapshot ?? context?.requestState.authorizer) refuseMarked(topic);
      else
        new Logger('Tenancy').warn(
          `The subscription to ${JSON.stringify(topic)} has no tenant, so it gets only what is published with none.`,
        );
      const shared = await proceed(topic, deliver, options);
      if (!context?.snapshot) return shared;
      try {
        const own = await withPrefix(this, channelPrefix(context.snapshot), (prefix) =>
          proceed(prefix + String(topic), deliver, options),
        );
        (this[SHARED_IDS] ??= new Map()).set(own, shared);
        return own;
      } catch (error) {
        this.unsubscribe(shared);
        throw error;
      }
    },
  );
  around(target, 'unsubscribe', function (this: Engine, proceed, id) {
    const shared = this[SHARED_IDS]?.get(id);
    if (this[SHARED_IDS]?.delete(id)) proceed(shared);
    return proceed(id);
  });
}

/** An iterator subscribes at its first `next()`. It does so as the tenant that it was made under. */
function bindIterator(proceed: (...args: unknown[]) => unknown, ...args: unknown[]): unknown {
  const iterator = proceed(...args) as object;
  const context = currentContext();
  if (context?.snapshot) around(iterator, 'next', (next) => runInContext(context, next));
  return iterator;
}

export const pubSubScoping: Scoping<Engine> = {
  subject: 'The PubSub',
  matches: (found): found is Engine =>
    ['publish', 'subscribe', 'unsubscribe'].every((name) => name in found) &&
    ITERATORS.some((name) => name in found),
  wrap(engine) {
    const publisher = lineageOf(engine).find((each) => Object.hasOwn(each, 'publish'));
    const isInMemory = publisher?.constructor.name === 'PubSub';
    // Its class may have been wrapped. A subclass of the one in memory may publish to a broker.
    const scoped = lineageOf(engine).find(isScoped);
    if (scoped && (isInMemory || scoped.constructor.name !== 'PubSub')) return;
    if (isInMemory) checkDeliveries(engine);
    else prefixTopics(engine);
    for (const name of ITERATORS) if (name in engine) around(engine, name, bindIterator);
  },
};

/**
 * Wraps the two usual classes, if the app has them. Apps keep a PubSub in a module's constant as
 * often as in a provider, and no provider leads to that. The wrappers hold no state.
 */
export function scopePubSubClasses(): void {
  for (const [name, exported] of [
    ['graphql-subscriptions', 'PubSub'],
    ['graphql-redis-subscriptions', 'RedisPubSub'],
  ] as const) {
    const type = loadOptional<Record<string, { prototype: object }>>(name)?.[exported];
    if (type) applyScoping(pubSubScoping, type.prototype);
  }
}

/** Wraps the PubSub behind one of its iterators, which has yet to subscribe. */
export function scopePubSubOf(iterator: unknown): void {
  const { pubsub } = (iterator ?? {}) as { pubsub?: unknown };
  if (typeof pubsub === 'object' && pubsub !== null) applyScoping(pubSubScoping, pubsub);
}
