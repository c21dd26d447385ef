// The suites on jobs, once more on BullMQ 5.
import './default-queues.spec';
import './job-delivery.spec';
import './jobs.spec';

jest.mock('bullmq', () => jest.requireActual('bullmq5'));
