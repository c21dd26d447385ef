// Makes the driver of a data source that is not pinned speak for the current tenant's placement, as
// an app expects of `dataSource.driver`. Pinned drivers inherit from it, and have their own names.

import type { Driver } from 'typeorm';
import type { Pinnable } from './pinnable';

const NAMES = ['database', 'schema', 'searchSchema'];

export function followPlacement(base: Pinnable): void {
  const { driver } = base;
  for (const name of NAMES) {
    let withNoTenant: unknown = Reflect.get(driver, name);
    Object.defineProperty(driver, name, {
      configurable: true,
      get(this: Driver): unknown {
        const pinned = this === driver ? base.tryPinToContext()?.driver : undefined;
        return pinned ? Reflect.get(pinned, name) : withNoTenant;
      },
      set: (value: unknown) => void (withNoTenant = value),
    });
  }

  // A schema builder keeps its data source, so it is given a pinned one, and stays with its tenant.
  const create = Reflect.get(driver, 'createSchemaBuilder');
  function createSchemaBuilder(this: Driver): ReturnType<typeof create> {
    return create.call(this === driver ? base.pinToContext().driver : this);
  }
  Object.assign(driver, { createSchemaBuilder });
}
