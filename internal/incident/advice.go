package incident

// Advice says what an operator should do about the incidents of a rule.
func Advice(rule string) string {
	switch rule {
	case "success_after_failures":
		return "Ask the owner now. If it was not them, change the password and end the account's sessions."
	case "new_ip", "new_device", "new_country":
		return "Ask the owner whether it was them. Put offices and VPNs in the allow setting."
	case "impossible_travel":
		return "Ask the owner about both places. If one is not theirs, change the password."
	case "root_login":
		return "Find out who it was. Root should have MFA and almost never be used."
	case "console_failures", "identity_center_failures", "account_failures", "new_ip_attempt":
		return "Make sure that the account has a strong password and a second factor."
	case "ip_failures", "password_spray":
		return "Block the address, unless it is a proxy or an office that many people share."
	case "risky_login":
		return "If the password was right, have the owner change it."
	case "stuffing_campaign":
		return "Force a reset of the accounts whose password was right. Blocking does not help: each address is used once."
	case "bot_trapped":
		return "Nothing, unless the address is a proxy or an office that many people share."
	case "console_without_mfa":
		return "Have the user turn on MFA."
	default:
		return ""
	}
}
