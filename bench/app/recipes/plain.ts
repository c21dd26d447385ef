import { TypeOrmModule } from '@nestjs/typeorm';
import type { Recipe } from '../config';
import { plainOptions } from '../data-sources';

export const recipe: Recipe = ({ url }) => ({
  imports: [TypeOrmModule.forRoot(plainOptions(url))],
});
