import { TenantColumn } from 'nestjs-typeorm-tenancy';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
export class Note {
  @PrimaryGeneratedColumn() id!: number;
  @TenantColumn({ length: 64 }) tenantId!: string;
  @Column() text!: string;
}
