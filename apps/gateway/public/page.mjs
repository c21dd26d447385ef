import { showAdmin } from './admin.mjs';
import { logIn } from './api.mjs';
import { byId, onSubmit } from './dom.mjs';
import { showMember } from './member.mjs';

onSubmit('log-in', async ({ email, password }) => {
  const { role } = await logIn(email, password);
  byId('log-in').reset();
  byId('who').textContent = email;
  byId('welcome').hidden = true;
  byId('log-out').hidden = byId(role).hidden = false;
  byId(role).querySelector('input, select').focus();
  await (role === 'admin' ? showAdmin() : showMember());
});

byId('log-out').onclick = () => location.reload();
