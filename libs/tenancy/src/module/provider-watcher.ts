// Finds an app's providers and controllers as Nest makes them, before anything can inject them.

import { types } from 'node:util';
import { LazyModuleLoader, type ModulesContainer } from '@nestjs/core';
import { STATIC_CONTEXT } from '@nestjs/core/injector/constants.js';
import { applyScoping, around, onAssignment, type Scoping } from '../scoping/scoping';
import { wrappersOf } from './discovery';

/** Nest's metadata on a `@Client()` field. @nestjs/microservices is optional, so it is not imported. */
const CLIENT_FIELD = 'microservices:is_client_instance';

type Listener = (found: object) => void;

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

/** A listener may be called with one object several times. */
export class ProviderWatcher {
  readonly #made = new Set<object>();
  readonly #ofInstances: Listener[] = [];
  readonly #ofHeld: Listener[] = [];

  constructor(private readonly modules: ModulesContainer) {
    this.#watch();
    this.forEach((instance) => {
      if (!(instance instanceof LazyModuleLoader)) return;
      around(instance, 'load', async (proceed, ...args: unknown[]) => {
        const loaded = await proceed(...args);
        this.#watch();
        return loaded;
      });
    });
  }

  /** Calls `listener` with each provider and controller: those that exist, and those to come. */
  forEach(listener: Listener): void {
    this.#ofInstances.push(listener);
    this.#made.forEach((instance) => listener(instance));
  }

  /** Like `forEach`, and also with what each keeps in a field. Accessors are never read. */
  forEachHeld(listener: Listener): void {
    this.#ofHeld.push(listener);
    this.#made.forEach((instance) => this.#announceHeld(instance, [listener]));
  }

  /** Wraps each object that `scoping` matches, among the providers and their fields. */
  scope<T extends object>(scoping: Scoping<T>): void {
    this.forEachHeld((held) => applyScoping(scoping, held));
  }

  /** Looks through all fields again, for those that were set after their object was made. */
  rescan(): void {
    this.#made.forEach((instance) => this.#announceHeld(instance, this.#ofHeld));
  }

  #watch(): void {
    for (const wrapper of wrappersOf(this.modules)) {
      const host = wrapper.getInstanceByContextId(STATIC_CONTEXT);
      // Until it is resolved, the instance is a placeholder.
      if (host.isResolved) this.#add(host.instance);
      else onAssignment(host, 'instance', (instance) => this.#add(instance));
    }
  }

  #add(instance: unknown): void {
    if (!isObject(instance) || this.#made.has(instance)) return;
    this.#made.add(instance);
    for (const listener of this.#ofInstances) listener(instance);
    this.#announceHeld(instance, this.#ofHeld);
    if (types.isProxy(instance)) return;
    // Nest fills these during `app.init()`, when a hybrid app's handlers may be running already.
    for (const key in Object.getPrototypeOf(instance)) {
      if (Reflect.hasMetadata(CLIENT_FIELD, instance, key))
        onAssignment(instance, key, (client) => this.#add(client));
    }
  }

  /**
   * Calls the listeners with an object and its fields. Proxies are skipped: they may need a
   * request.
   */
  #announceHeld(instance: object, listeners: Listener[]): void {
    if (types.isProxy(instance) || listeners.length === 0) return;
    const fields = Object.values(Object.getOwnPropertyDescriptors(instance));
    for (const held of [instance, ...fields.map(({ value }): unknown => value)]) {
      if (isObject(held) && !types.isProxy(held)) listeners.forEach((listener) => listener(held));
    }
  }
}
