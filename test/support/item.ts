import { TenantColumn } from 'nestjs-typeorm-tenancy';
import { Column, Entity, PrimaryGeneratedColumn, type Repository, Unique } from 'typeorm';

/** The smallest entity that works under every isolation. */
@Entity()
@Unique(['tenantId', 'name'])
export class Item {
  @PrimaryGeneratedColumn() id: number;
  @TenantColumn({ length: 64, default: '' }) tenantId: string;
  @Column() name: string;
}

export async function namesIn(items: Repository<Item>): Promise<string[]> {
  return (await items.find({ order: { name: 'ASC' } })).map(({ name }) => name);
}

/** A promise that the test settles, to hold work at a chosen point. */
export function gate(): { opened: Promise<void>; open: () => void } {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { opened, open };
}
