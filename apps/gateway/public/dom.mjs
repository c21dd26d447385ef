export const byId = (id) => document.getElementById(id);

/** A cell is an element or a value, and a value is always shown as text. */
export function fillTable(id, rows) {
  const body = byId(id).tBodies[0];
  body.replaceChildren();
  for (const cells of rows) {
    const row = body.insertRow();
    for (const cell of cells) row.insertCell().append(cell ?? '');
  }
}

export function showProblem(error) {
  byId('problem').textContent = error.message;
}

/** Makes an event listener that shows its failure, and ignores a second press while it runs. */
export function action(work) {
  let busy = false;
  return async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    byId('problem').textContent = '';
    await work().catch(showProblem);
    busy = false;
  };
}

export function onSubmit(id, work) {
  const form = byId(id);
  form.onsubmit = action(() => work(Object.fromEntries(new FormData(form))));
}
