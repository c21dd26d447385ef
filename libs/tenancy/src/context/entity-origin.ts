import type { TenantSnapshot } from '../tenants/tenant-snapshot';

/** Where an entity was loaded or saved. The routing layer knows the rest of it. */
export interface EntitySource {
  readonly snapshot: TenantSnapshot | undefined;
}

class ReturnsItsArgument {
  constructor(target: object) {
    return target;
  }
}

/** Puts a private field on an entity: no copy, JSON or comparison shows it, and it costs no map. */
export class EntityOrigin extends ReturnsItsArgument {
  #source: EntitySource | undefined;

  static of(entity: object): EntitySource | undefined {
    return #source in entity ? entity.#source : undefined;
  }

  static set(entity: object, source: EntitySource): void {
    (#source in entity ? entity : new EntityOrigin(entity)).#source = source;
  }
}
