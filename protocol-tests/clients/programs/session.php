<?php

// Usage: session.php SESSION visit|read|leave. Prints the session's count of visits.

declare(strict_types=1);

// The session handler reports a failed command only as a warning.
set_error_handler(function (int $level, string $message): never {
    throw new ErrorException($message, severity: $level);
});

[, $session, $action] = $argv;
session_id($session);
session_start();
if ($action === 'visit') {
    $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
}
$visits = $_SESSION['visits'];
if ($action === 'leave') {
    session_destroy();
} else {
    session_write_close();
}
echo $visits;
