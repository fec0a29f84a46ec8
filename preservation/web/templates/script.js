// Every page works without this. It adds progress to uploads, and a few conveniences.
"use strict";

function enhance(id, setUp) {
  const element = document.getElementById(id);
  if (element) setUp(element);
}

enhance("go-back", (button) => {
  button.hidden = history.length < 2;
  button.onclick = () => history.back();
});

enhance("selection", (form) => {
  const page = form.querySelector("#tick-page");
  const rows = [...form.querySelectorAll("[name=document]")];
  const all = form.elements.all;
  page.hidden = false;
  const show = ({ target } = {}) => {
    if (target === page || target === all) rows.forEach((row) => (row.checked = target.checked));
    page.checked = rows.every((row) => row.checked);
    if (!page.checked) all.checked = false;
    const isEmpty = !rows.some((row) => row.checked);
    form.querySelectorAll("button").forEach((button) => (button.disabled = isEmpty));
  };
  form.onchange = show;
  window.addEventListener("pageshow", () => show());
});

enhance("check", (form) => {
  const input = form.elements.file;
  input.onchange = () => input.setCustomValidity(isTooLarge(form, [...input.files]) ? TOO_LARGE : "");
});

enhance("upload", (form) => {
  form.onsubmit = async (event) => {
    const inputs = [...form.querySelectorAll("[type=file]")];
    const files = inputs.flatMap((input) => [...input.files]);
    if (!files.length) return;
    event.preventDefault();
    const button = form.querySelector("button");
    button.disabled = true;
    window.onbeforeunload = () => true;
    await uploadAll(form, withTheirRecords(files));
    window.onbeforeunload = null;
    button.disabled = false;
    inputs.forEach((input) => (input.value = ""));
  };
});

const TOO_LARGE = "It is larger than this archive's limit for uploads; ask the operator to add it.";

function isTooLarge(form, files) {
  return totalSize(files) > Number(form.dataset.limit);
}

function totalSize(files) {
  return files.reduce((sum, file) => sum + file.size, 0);
}

// As `add` does, a file is named by its path within the chosen folder.
function nameOf(file) {
  return file.webkitRelativePath.replace(/^[^/]*\//, "") || file.name;
}

// Each group is a document and its evidence records: NAME.ers and NAME.SIZE.ers.
function withTheirRecords(files) {
  const groups = files.map((file) => [file]);
  const byName = new Map(groups.map((group) => [nameOf(group[0]), group]));
  return groups.filter(([file]) => {
    const name = nameOf(file);
    const owners = [name.replace(/\.ers$/i, ""), name.replace(/\.\d+\.ers$/i, "")];
    const owner = owners.find((each) => each !== name && byName.has(each));
    if (owner) byName.get(owner).push(file);
    return !owner;
  });
}

async function uploadAll(form, groups) {
  const section = document.getElementById("receipts");
  const [bar, status, table] = ["progress", "[role=status]", "tbody"].map((each) => section.querySelector(each));
  const counts = { added: 0, known: 0, refused: 0, failed: 0, skipped: 0 };
  const fields = [...new FormData(form)].filter(([name]) => name !== "file");
  section.hidden = bar.hidden = false;
  bar.max = groups.length;
  for (const [index, group] of groups.entries()) {
    const name = nameOf(group[0]);
    bar.value = index;
    status.textContent = `Sending ${index + 1} of ${groups.length}: ${name}`;
    const row = isTooLarge(form, group)
      ? ownReceipt(name, "refused", TOO_LARGE)
      : await upload(form.action, fields, group, (share) => (bar.value = index + share));
    counts[row.dataset.result] += 1;
    // What needs a person comes first.
    if (["refused", "failed"].includes(row.dataset.result)) table.prepend(row);
    else table.append(row);
  }
  bar.hidden = true;
  status.textContent =
    `Added ${counts.added}; ${counts.known} already in the archive; ${counts.refused} refused` +
    (counts.skipped ? `; ${counts.skipped} skipped` : "") +
    (counts.failed ? `; ${counts.failed} failed, and must be sent again.` : ".");
}

// Resolves to the file's receipt. Only XMLHttpRequest tells how much has been sent.
function upload(url, fields, group, onProgress) {
  const name = nameOf(group[0]);
  const body = new FormData();
  fields.forEach(([key, value]) => body.append(key, value));
  group.forEach((file) => body.append("file", file, nameOf(file)));
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("POST", url);
    request.responseType = "document";
    request.upload.onprogress = ({ loaded, total }) => onProgress(loaded / total);
    request.onloadend = () => {
      const page = request.response;
      const problem = page?.querySelector("[role=alert]")?.textContent;
      const lost = "The server gave no receipt. Send it again; that does no harm.";
      resolve(page?.querySelector("#receipts tbody tr") ?? ownReceipt(name, "failed", problem ?? lost));
    };
    request.send(body);
  });
}

function ownReceipt(name, result, reason) {
  const row = document.createElement("tr");
  const badge = Object.assign(document.createElement("span"), { className: "badge critical", textContent: result });
  row.dataset.result = result;
  Object.assign(row.insertCell(), { className: "words title", textContent: name });
  row.insertCell().append(badge);
  Object.assign(row.insertCell(), { className: "words soft", textContent: reason });
  return row;
}
