// Remembers which tenant each entity came from, so that another tenant can be refused it.

import type { TenantSnapshot } from '../tenants/tenant-snapshot';

/** The pinned data source that loaded or saved an entity. */
export interface EntitySource {
  readonly snapshot: TenantSnapshot | undefined;
}

class ReturnsItsArgument {
  constructor(target: object) {
    return target;
  }
}

/** Keeps the origin in a private field of the entity, which no copy, JSON or comparison shows. */
export class EntityOrigin extends ReturnsItsArgument {
  #source: EntitySource | undefined;

  static of(entity: object): EntitySource | undefined {
    return #source in entity ? entity.#source : undefined;
  }

  static set(entity: object, source: EntitySource): void {
    (#source in entity ? entity : new EntityOrigin(entity)).#source = source;
  }
}
