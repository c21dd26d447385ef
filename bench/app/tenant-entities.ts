import { TenantColumn } from 'nestjs-typeorm-tenancy';
import { ENTITIES } from './entities';

// Apart from the entities, so that the other variants never load the library.
for (const entity of ENTITIES) TenantColumn()(entity.prototype as object, 'tenantId');

export * from './entities';
