import 'reflect-metadata';
import { serve } from '../../common/src/serve';
import { AppModule } from './app.module';

void serve(AppModule);
