import 'reflect-metadata';
import { eventTransport } from '../../common/src/events';
import { serve } from '../../common/src/serve';
import { AppModule } from './app.module';

void serve(AppModule, async (app) => {
  app.connectMicroservice(eventTransport('billing', 'consumer'));
  await app.init();
  await app.startAllMicroservices();
});
