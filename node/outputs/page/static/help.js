// The advice is needed most when the daemon is down, so it is fetched while that still answers.
const RETRY_MS = 5000;
let cached = null;

async function prefetch() {
  const text = async (path) => {
    const reply = await fetch(path);
    if (!reply.ok) throw new Error(reply.statusText);
    return reply.text();
  };
  cached = await Promise.all([text("alarm.html"), text("alarm.css")]).catch(() => null);
  if (!cached) setTimeout(prefetch, RETRY_MS);
}

function show(event) {
  const tab = cached && window.open();
  if (!tab) return;
  event.preventDefault();
  const advice = new DOMParser().parseFromString(cached[0], "text/html");
  for (const link of advice.querySelectorAll("link")) link.remove();
  tab.document.documentElement.replaceWith(advice.documentElement);
  const styles = new tab.CSSStyleSheet();
  styles.replaceSync(cached[1]);
  tab.document.adoptedStyleSheets = [styles];
}

document.querySelector("#alarm-bar a").addEventListener("click", show);
prefetch();
