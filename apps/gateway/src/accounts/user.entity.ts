import { Column, Entity, PrimaryColumn } from 'typeorm';

@Entity('users')
export class User {
  @PrimaryColumn('uuid')
  id!: string;

  @Column('text', { unique: true })
  email!: string;

  @Column('text', { name: 'password_hash' })
  passwordHash!: string;

  /** An admin runs the whole shop, and is not thereby a member of any tenant. */
  @Column('text')
  role!: 'member' | 'admin';

  @Column('text', { name: 'tenant_ids', array: true })
  tenantIds!: string[];
}
